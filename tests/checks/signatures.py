"""Turns rustdoc's JSON into one line for each thing that a user of a crate relies on.

An addition that breaks nobody only adds lines. So the line of a struct, an enum or a
trait lists the members that a user must name all of, and each member has a line too.
Parameters have no names, and a type has no module, as neither is part of a signature.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from workspace import Json

# The other automatic traits are unstable, or differ between versions of Rust.
AUTO_TRAITS = {"Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"}
STANDARD_CRATES = {"alloc", "core", "std"}


def _variant(value: Json | str) -> tuple[str, Any]:
    """The name and the content of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


def _listed(opening: str, parts: Iterable[str], closing: str = "") -> str:
    text = ", ".join(parts)
    return opening + text + closing if text else ""


class Crate:
    def __init__(self, document: Json) -> None:
        self._items: Json = document["index"]
        self._paths: Json = document["paths"]
        self._root: Json = self._items[str(document["root"])]

    def lines(self) -> set[str]:
        return set(self._module(self._root, self._root["name"]))

    def _get(self, ids: Iterable[int | None]) -> list[Json]:
        return [self._items[str(key)] for key in ids if str(key) in self._items]

    def _module(self, module: Json, path: str) -> Iterator[str]:
        for item in self._get(module["inner"]["module"]["items"]):
            use = item["inner"].get("use")
            if not use:
                yield from self._item(item, f"{path}::{item['name']}")
            elif not (targets := self._get([use["id"]])):
                name = "*" if use["is_glob"] else use["name"]
                yield f"{path}::{name} = use {self._name(use['id'], use['source'])}"
            elif use["is_glob"]:
                yield from self._module(targets[0], path)
            else:
                yield from self._item(targets[0], f"{path}::{use['name']}")

    def _item(self, item: Json, path: str) -> Iterator[str]:
        kind, inner = _variant(item["inner"])
        members: list[Json] = []
        match kind:
            case "module":
                text = "mod"
                yield from self._module(item, path)
            case "struct" | "variant":
                shape, fields = self._fields(inner["kind"], item)
                text, members = kind + self._generics(inner) + shape, fields
            case "enum":
                members = self._get(inner["variants"])
                is_open = inner["has_stripped_variants"] or _is_non_exhaustive(item)
                text = f"enum{self._generics(inner)} {_names(members, is_open)}"
            case "trait":
                members = self._get(inner["items"])
                required = _names([it for it in members if _is_required(it)], False)
                bounds = self._bounds(inner["bounds"])
                text = f"trait{self._generics(inner)}: {bounds} {required}"
                if inner["is_dyn_compatible"]:
                    yield f"{path} = usable as dyn"
            case "function":
                text = self._function(inner["header"], inner["sig"], inner)
                if inner["header"]["is_const"]:
                    yield f"{path} = usable in const"
            case "struct_field":
                text = f"field {self._type(inner)}"
            case "constant" | "assoc_const" | "static":
                text = f"{kind} {self._type(inner['type'])}"
            case "type_alias" | "assoc_type":
                text = f"type{self._generics(inner)} {self._type(inner['type'])}"
                text += _listed(": ", [self._bounds(inner.get("bounds", []))])
            case "macro":
                text = "macro"
            case "extern_crate":
                text = f"use {inner['name']}"
            case _:
                raise ValueError(f"{path} is a {kind}, which this script cannot read")
        yield f"{path} = {text}"
        for member in members:
            yield from self._item(member, f"{path}::{member['name']}")
        if kind in ("struct", "enum", "trait"):
            for block in self._get(inner.get("impls", inner.get("implementations"))):
                yield from self._impl(block["inner"]["impl"], path)

    def _fields(self, kind: Json | str, item: Json) -> tuple[str, list[Json]]:
        shape, content = _variant(kind)
        if isinstance(content, dict):
            fields, is_open = content["fields"], content["has_stripped_fields"]
        else:
            fields, is_open = content or [], None in (content or [])
        members = self._get(fields)
        if is_open or _is_non_exhaustive(item):
            return " {..}", members
        return f" {shape} {_names(members, False)}", members

    def _impl(self, block: Json, path: str) -> Iterator[str]:
        trait, members = block["trait"], self._get(block["items"])
        if block["blanket_impl"] or block["is_negative"]:
            return
        if not trait:
            own = self._arguments(block["for"]["resolved_path"]["args"])
            for member in members:
                name = f"{path}{own}::{member['name']}"
                limits = _listed(" in impl", [self._generics(block)])
                yield from (line + limits for line in self._item(member, name))
            return
        name = self._path(trait)
        if name == "StructuralPartialEq":
            return
        if not block["is_synthetic"] or name in AUTO_TRAITS:
            types = (it for it in members if "assoc_type" in it["inner"])
            bound = (line for it in types for line in self._item(it, it["name"]))
            target = self._type(block["for"]) + _listed(" {", sorted(bound), "}")
            yield f"{path} = impl{self._generics(block)} {name} for {target}"

    def _function(self, header: Json, signature: Json, owner: Json) -> str:
        inputs = (
            ("self: " if name == "self" else "") + self._type(of)
            for name, of in signature["inputs"]
        )
        words = "async fn" if header["is_async"] else "fn"
        output = _listed(" -> ", [self._type(signature["output"])])
        return f"{words}{self._generics(owner)}({', '.join(inputs)}){output}"

    def _generics(self, owner: Json) -> str:
        generics, parts = owner.get("generics", {}), []
        for parameter in generics.get("params", []):
            _, inner = _variant(parameter["kind"])
            if not inner.get("is_synthetic"):
                bounds = self._bounds(inner.get("bounds", []))
                parts.append(parameter["name"] + _listed(": ", [bounds]))
        for predicate in generics.get("where_predicates", []):
            if bound := predicate.get("bound_predicate"):
                bounds = self._bounds(bound["bounds"])
                parts.append(f"where {self._type(bound['type'])}: {bounds}")
        return _listed("<", parts, ">")

    def _bounds(self, bounds: list[Json]) -> str:
        parts = []
        for kind, inner in map(_variant, bounds):
            if kind == "trait_bound":
                maybe = "?" if inner["modifier"] == "maybe" else ""
                parts.append(maybe + self._path(inner["trait"]))
            elif kind == "outlives":
                parts.append(inner)
            else:
                parts.append(f"use<{', '.join(_variant(it)[1] for it in inner)}>")
        return " + ".join(sorted(parts))

    def _name(self, key: int | None, written: str) -> str:
        known = self._paths.get(str(key))
        if not known:
            return written.split("::")[-1]
        crate, name = str(known["path"][0]), str(known["path"][-1])
        is_familiar = known["crate_id"] == 0 or crate in STANDARD_CRATES
        return name if is_familiar or crate == name else f"{crate}::{name}"

    def _path(self, path: Json) -> str:
        return self._name(path["id"], path["path"]) + self._arguments(path["args"])

    def _arguments(self, arguments: Json | None) -> str:
        if not arguments:
            return ""
        kind, inner = _variant(arguments)
        if kind == "parenthesized":
            inputs = ", ".join(map(self._type, inner["inputs"]))
            return f"({inputs})" + _listed(" -> ", [self._type(inner["output"])])
        parts = [
            self._type(value) if name == "type" else str(value)
            for name, value in map(_variant, inner["args"])
        ]
        for constraint in inner["constraints"]:
            name, value = _variant(constraint["binding"])
            is_equal = name == "equality"
            text = self._type(value["type"]) if is_equal else self._bounds(value)
            parts.append(f"{constraint['name']}{' = ' if is_equal else ': '}{text}")
        return _listed("<", parts, ">")

    def _type(self, of: Json | None) -> str:
        if of is None:
            return ""
        kind, inner = _variant(of)
        match kind:
            case "resolved_path":
                return self._path(inner)
            case "generic" | "primitive":
                return str(inner)
            case "tuple":
                return f"({', '.join(map(self._type, inner))})"
            case "slice":
                return f"[{self._type(inner)}]"
            case "array":
                return f"[{self._type(inner['type'])}; {inner['len']}]"
            case "borrowed_ref":
                words = [inner["lifetime"], inner["is_mutable"] and "mut"]
                return "&" + " ".join([*filter(None, words), self._type(inner["type"])])
            case "impl_trait":
                return f"impl {self._bounds(inner)}"
            case "dyn_trait":
                traits = sorted(self._path(it["trait"]) for it in inner["traits"])
                return "dyn " + " + ".join(filter(None, [*traits, inner["lifetime"]]))
            case "function_pointer":
                return self._function(inner["header"], inner["sig"], inner)
            case "qualified_path":
                return f"{self._type(inner['self_type'])}::{inner['name']}"
        raise ValueError(f"this script cannot read a type of the kind {kind}")


def _names(members: list[Json], is_open: bool) -> str:
    return "{..}" if is_open else f"{{{', '.join(sorted(m['name'] for m in members))}}}"


def _is_non_exhaustive(item: Json) -> bool:
    return "non_exhaustive" in item["attrs"]


def _is_required(trait_member: Json) -> bool:
    _, inner = _variant(trait_member["inner"])
    return not inner.get("has_body", inner.get("value", inner.get("type")))
