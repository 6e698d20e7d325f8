"""Finds which top-level modules of a crate use each other, by reading its source.

Unit tests do not count, as a test of a low module may build its input with a high one.
"""

import re
from collections.abc import Iterator
from pathlib import Path

ModulePath = tuple[str, ...]
# For each module, the modules that it uses, each with one place that does so.
Graph = dict[str, dict[str, str]]

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]*|/\*.*?\*/|\bb?r(\#*)".*?"\1|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])'""",
    re.DOTALL,
)
MODULE = re.compile(
    r"(?P<attributes>(?:#\[[^\]]*\]\s*)*)(?:pub(?:\([^)]*\))?\s+)?"
    r"\bmod\s+(?P<name>\w+)\s*(?P<opening>[;{])"
)
USE = re.compile(r"(?P<for_tests>#\[cfg\(test\)\]\s*)?\buse\s+(?P<tree>[^;]+);")
PATH = re.compile(r"\b(?:crate|super)(?:::\w+)+")
PUBLIC_ITEM = re.compile(
    r"^pub(?:\([^)]*\))?\s+(?:(?:async|const)\s+)?"
    r"(?:struct|enum|trait|type|fn|const|static|mod)\s+(\w+)",
    re.MULTILINE,
)


def read_modules(file: Path, path: ModulePath = ()) -> dict[ModulePath, str]:
    """The code of the module in `file` and of those below, without comments or text."""
    code = COMMENT_OR_LITERAL.sub(" ", file.read_text())
    owns_folder = not path or file.name == "mod.rs"
    return _split(code, path, file.parent if owns_folder else file.with_suffix(""))


def _split(code: str, path: ModulePath, folder: Path) -> dict[ModulePath, str]:
    modules: dict[ModulePath, str] = {}
    while found := MODULE.search(code):
        name, is_inline = found["name"], found["opening"] == "{"
        end = _end_of_block(code, found.end()) if is_inline else found.end()
        if "cfg(test)" not in found["attributes"]:
            if is_inline:
                modules |= _split(code[found.end() : end], (*path, name), folder / name)
            else:
                file = folder / f"{name}.rs"
                file = file if file.exists() else folder / name / "mod.rs"
                modules |= read_modules(file, (*path, name))
        code = code[: found.start()] + code[end:]
    return modules | {path: code}


def _end_of_block(code: str, position: int) -> int:
    depth = 1
    while depth:
        depth += {"{": 1, "}": -1}.get(code[position], 0)
        position += 1
    return position


def _imports(code: str) -> Iterator[tuple[ModulePath, str]]:
    """Each path in a `use`, with the name that it gets."""
    for use in USE.finditer(code):
        if use["for_tests"]:
            continue
        prefixes: list[ModulePath] = [()]
        for text, separator in re.findall(r"([^{},]*)([{},])", use["tree"] + ","):
            target, *alias = re.split(r"\s+as\s+", text)
            segments = re.findall(r"\w+|\*", target)
            path = (*prefixes[-1], *(word for word in segments if word != "self"))
            if separator == "{":
                prefixes.append(path)
            elif segments:
                yield path, alias[0].strip() if alias else path[-1]
            if separator == "}":
                prefixes.pop()


def _from_root(path: ModulePath, module: ModulePath) -> ModulePath:
    """`path` as seen from the crate's root. It is empty if it leads elsewhere."""
    if path[0] == "crate":
        return path[1:]
    if path[0] != "super":
        return ()
    steps = path.count("super")
    return module[: len(module) - steps] + path[steps:]


def _owners(modules: dict[ModulePath, str]) -> dict[str, str]:
    """The top-level module behind each name in the crate's root, also a re-export."""
    owners = {path[0]: path[0] for path in modules if path}
    for path, name in _imports(modules[()]):
        path = _from_root(path, ()) or path
        if path[0] not in owners:
            continue
        for exported in _exports(modules, path[:-1]) if name == "*" else [name]:
            owners.setdefault(exported, owners[path[0]])
    return owners


def _exports(modules: dict[ModulePath, str], module: ModulePath) -> Iterator[str]:
    code = modules.get(module, "")
    yield from PUBLIC_ITEM.findall(code)
    for use in re.findall(r"\bpub(?:\([^)]*\))?\s+(use\s[^;]+;)", code):
        for path, name in _imports(use):
            source = _from_root(path, module) or module + path
            yield from _exports(modules, source[:-1]) if name == "*" else [name]


def dependencies(modules: dict[ModulePath, str]) -> Graph:
    owners = _owners(modules)
    graph: Graph = {owner: {} for owner in owners.values()}
    for module, code in sorted(modules.items()):
        if not module:
            continue
        paths = [path for path, _ in _imports(code)]
        paths += [tuple(it.split("::")) for it in PATH.findall(USE.sub("", code))]
        names = {name for path in paths for name in _from_root(path, module)[:1]}
        if "*" in names:
            names |= set(re.findall(r"(?<![.:])\b\w+\b(?!\s*:[^:])", code))
        for name in sorted(names & owners.keys()):
            if owners[name] != module[0]:
                place = f"{'::'.join(module)} uses crate::{name}"
                graph[module[0]].setdefault(owners[name], place)
    return graph


def shortest_circle(graph: Graph, start: str) -> list[str]:
    """The places that lead from `start` back to it. The list is empty if none do."""
    routes: dict[str, list[str]] = {start: []}
    queue = [start]
    for module in queue:
        for used, place in graph[module].items():
            if used == start:
                return [*routes[module], place]
            if used not in routes:
                routes[used] = [*routes[module], place]
                queue.append(used)
    return []


def circles(crate_root: Path) -> list[list[str]]:
    """A circle through each top-level module that is a folder and lies on one."""
    modules = read_modules(crate_root)
    graph = dependencies(modules)
    folders = [name for name in sorted(graph) if (crate_root.parent / name).is_dir()]
    found = (shortest_circle(graph, folder) for folder in folders)
    return list({frozenset(circle): circle for circle in found if circle}.values())
