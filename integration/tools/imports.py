"""Checks that no files of src/ import one another in a circle, and that each folder uses only those before it.

    imports.py [SRC]

It reads `use` declarations and paths that begin with `crate` or `super`, and follows re-exports to the file that
defines a name. Code under `#[cfg(test)]` is left out. Exits with status 1 if it finds a fault.
"""

import argparse
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

FOLDERS = (
    "binlog",
    "table",
    "avro",
    "json",
    "config",
    "login",
    "source",
    "sink",
    "maps",
    "records",
    "copy",
    "pipeline",
    "cli",
)
OPEN_TO_ALL = ("error", "runtime", "metrics")

Names = tuple[str, ...]  # a path, such as ("crate", "table", "Cell"); a module's has no "crate"

_COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \bb?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])'""", re.DOTALL | re.VERBOSE
)
# rustfmt puts an item's closing brace at the indentation of its first line.
_TEST_ITEM = re.compile(r"^( *)#\[cfg\(test\)\]\n(?: *#\[.*\n)*(?:.*[;,}]\n|[^;{]*;\n|(?s:.*?)^\1\};?\n)", re.MULTILINE)
_MODULE = re.compile(r"^(?:pub\S* )?mod (\w+);", re.MULTILINE)
_USE = re.compile(r"\b(pub\S* )?use ([^;]+);")
_INLINE_PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")


@dataclass(frozen=True)
class Import:
    path: Names
    name: str  # what the importing file calls it
    is_reexport: bool = False


@dataclass(frozen=True)
class File:
    name: str
    imports: list[Import]


def leaves(tree: str) -> Iterator[str]:
    """`a::{b, c::{d}}` gives `a::b` and `a::c::d`."""
    prefix, brace, rest = tree.strip().partition("{")
    if not brace:
        yield prefix
        return
    depth, item = 0, ""
    for char in rest.removesuffix("}") + ",":
        depth += (char == "{") - (char == "}")
        if char != "," or depth:
            item += char
        elif item.strip():
            yield from (prefix + leaf for leaf in leaves(item))
            item = ""


def imports_in(code: str) -> Iterator[Import]:
    for public, tree in _USE.findall(code):
        for leaf in leaves(tree):
            text, _, alias = leaf.partition(" as ")
            path = tuple(text.removesuffix("::self").split("::"))
            yield Import(path, alias or path[-1], bool(public))
    for text in _INLINE_PATH.findall(_USE.sub("", code)):
        yield Import(tuple(text.split("::")), "")


class Crate:
    def __init__(self, src: Path) -> None:
        self.files: dict[Names, File] = {}
        self._read(src, ())

    def _read(self, src: Path, module: Names) -> None:
        stem = src.joinpath(*module or ["lib"])
        file = stem / "mod.rs" if (stem / "mod.rs").exists() else stem.with_suffix(".rs")
        code = _TEST_ITEM.sub("", _COMMENT_OR_LITERAL.sub("", file.read_text()))
        self.files[module] = File(str(file.relative_to(src)), list(imports_in(code)))
        for child in _MODULE.findall(code):
            self._read(src, (*module, child))

    def _named(self, module: Names, path: Names) -> tuple[Names, str] | None:
        """The module that `path` leads to from `module`, and the name that it takes there. None for another crate."""
        if path[0] not in ("crate", "super", "self") and (*module, path[0]) not in self.files:
            return None
        for name in path:
            if name in ("crate", "super", "self"):
                module = {"crate": (), "super": module[:-1], "self": module}[name]
            elif (*module, name) in self.files:
                module = (*module, name)
            else:
                return module, name
        return module, ""

    def _definer(self, module: Names, path: Names) -> Names | None:
        if not (named := self._named(module, path)):
            return None
        module, name = named
        passed_on = next((each for each in self.files[module].imports if name and each.name == name), None)
        return self._definer(module, passed_on.path) if passed_on else module

    def _used_by(self, module: Names) -> set[Names]:
        definers = (self._definer(module, each.path) for each in self.files[module].imports if not each.is_reexport)
        return {definer for definer in definers if definer is not None and definer != module}

    def circles(self) -> Iterator[str]:
        uses = {module: self._used_by(module) for module in self.files}
        reach = {module: reachable(uses, module) for module in self.files}
        groups = {frozenset(other for other in reach[module] if module in reach[other]) for module in self.files}
        for names in sorted(sorted(self.files[module].name for module in group) for group in groups if group):
            yield f"a circle of imports: {', '.join(names)}"

    def wrong_order(self) -> Iterator[str]:
        for module, file in self.files.items():
            if not module:
                continue
            if file.name.endswith("/mod.rs") and len(module) == 1 and module[0] not in FOLDERS:
                yield f"{module[0]}/ has no place in the order of the folders"
            named = (self._named(module, each.path) for each in file.imports)
            for used in sorted({found[0][0] for found in named if found and found[0]}):
                if rank(used) > rank(module[0]):
                    yield f"{file.name} uses {used}, which comes after {module[0]}"


def rank(top: str) -> int:
    """Any other top-level file, such as internals.rs, may use every folder, and no folder may use it."""
    if top in OPEN_TO_ALL:
        return -1
    return FOLDERS.index(top) if top in FOLDERS else len(FOLDERS)


def reachable(uses: dict[Names, set[Names]], start: Names) -> set[Names]:
    seen: set[Names] = set()
    waiting = [start]
    while waiting:
        new = uses[waiting.pop()] - seen
        seen |= new
        waiting += new
    return seen


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("src", nargs="?", type=Path, default=Path(__file__).resolve().parents[2] / "src")
    crate = Crate(parser.parse_args().src)
    faults = [*crate.circles(), *crate.wrong_order()]
    print("\n".join(faults) or f"{len(crate.files)} files: no circle, and the folders are in order")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
