"""A client for the schema registry, and Avro decoding by schema id."""

import io
import json
import urllib.parse
import urllib.request
from functools import cache
from typing import Any

import fastavro

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def _without_logical_types(schema: Any) -> Any:
    if isinstance(schema, list):
        return [_without_logical_types(item) for item in schema]
    if isinstance(schema, dict):
        return {k: _without_logical_types(v) for k, v in schema.items() if k != "logicalType"}
    return schema


def not_null(schema: Any) -> Any:
    """A union's first branch but null, which is the one that Rowcast writes; any other schema itself."""
    return next(branch for branch in schema if branch != "null") if isinstance(schema, list) else schema


def row_fields(envelope: Any) -> list[Any]:
    """The fields of an envelope's `Value` record."""
    return list(not_null(envelope["fields"][0]["type"])["fields"])


def schema_id(framed: bytes) -> int:
    assert framed[0] == 0, "not in the registry's wire format"
    return int.from_bytes(framed[1:5], "big")


class Registry:
    def __init__(self, url: str) -> None:
        self.url = url
        self.schema = cache(self._fetch)
        self._parsed = cache(lambda id_: fastavro.parse_schema(_without_logical_types(self.schema(id_))))

    def request(self, method: str, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/vnd.schemaregistry.v1+json"}
        request = urllib.request.Request(self.url + urllib.parse.quote(path), data, headers, method=method)
        with _DIRECT.open(request, timeout=60) as reply:
            return json.load(reply)

    def _fetch(self, id_: int) -> Any:
        return json.loads(self.request("GET", f"/schemas/ids/{id_}")["schema"])

    def subjects(self, prefix: str = "") -> list[str]:
        # Apicurio's /subjects stops at a thousand.
        search = f"{self.url.partition('/ccompat/')[0]}/registry/v2/search/artifacts?limit=100000&name={prefix}"
        with _DIRECT.open(search, timeout=60) as answer:
            return sorted(found["id"] for found in json.load(answer)["artifacts"] if found["id"].startswith(prefix))

    def versions(self, subject: str) -> list[Any]:
        """The subject's schemas, oldest first."""
        path = f"/subjects/{subject}/versions"
        return [json.loads(self.request("GET", f"{path}/{n}")["schema"]) for n in sorted(self.request("GET", path))]

    def decode(self, framed: bytes) -> Any:
        """Logical types are left as they are stored: a date is an int, and a decimal is bytes."""
        stream = io.BytesIO(framed)
        stream.seek(5)
        value = fastavro.schemaless_reader(stream, self._parsed(schema_id(framed)))
        assert stream.tell() == len(framed), "bytes left over after the Avro datum"
        return value
