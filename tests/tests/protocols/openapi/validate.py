"""Checks the OpenAPI document at a URL, and prints how many examples and defaults it has."""

import sys
from collections.abc import Iterator
from typing import Any

import jsonschema_rs
import schemathesis


def objects(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, dict):
        yield node
        node = [
            child for name, child in node.items() if name not in ("example", "default")
        ]
    if isinstance(node, list):
        for child in node:
            yield from objects(child)


def check(schema: dict[str, Any], value: Any) -> None:
    whole = {**schema, "components": document["components"]}
    jsonschema_rs.Draft202012Validator(whole, validate_formats=True).validate(value)


api = schemathesis.openapi.from_url(sys.argv[1])
api.validate()
document = api.raw_schema

for component in document["components"]["schemas"].values():
    jsonschema_rs.meta.validate(component)

checked = 0
for node in objects(document):
    if "$ref" in node:
        _, _, kind, name = node["$ref"].split("/")
        assert name in document["components"][kind], node
    if "example" in node:
        check(node["schema"], node["example"])
        checked += 1
    if "default" in node:
        check(node, node["default"])
        checked += 1
print(checked)
