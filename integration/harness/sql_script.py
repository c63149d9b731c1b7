"""Splits SQL into statements, for systems that take one at a time."""

import re


def statements(script: str, backslash_escapes: bool) -> list[str]:
    """Comments stay, so that the system sees all that was printed."""
    escape = r"\\.|" if backslash_escapes else ""
    piece = rf"--[^\n]*|'(?:{escape}[^'])*'|`(?:{escape}[^`])*`|[^;]"
    found = [match[1] for match in re.finditer(rf"((?>{piece})+);", script, re.DOTALL)]
    assert ";".join(found) + ";" == script.rstrip(), f"this does not end with a whole statement:\n{script}"
    return found
