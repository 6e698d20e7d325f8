"""Checks which crates and modules depend on which, and the size of each crate."""

import re
from collections.abc import Iterator
from pathlib import Path

import modules
from workspace import ROOT, Json, Workspace, folder_of, is_for_tests, report

MAX_LINES = 13_000

LIBRARIES = {
    "rowmq-alerts",
    "rowmq-commit",
    "rowmq-engine",
    "rowmq-forward",
    "rowmq-inspect",
    "rowmq-store",
}
ADAPTERS = {"rowmq-compat", "rowmq-console", "rowmq-http"}
FOR_ADAPTERS = {"rowmq-manifest", "rowmq-net", "rowmq-service"}
FOR_PROGRAMS = {"rowmq-client", "rowmq-logging"}

# The workspace's crates that each crate may use, beside rowmq-api.
MAY_USE: dict[str, set[str]] = {
    "rowmq-api": set(),
    "rowmq-client": set(),
    "rowmq-logging": set(),
    "rowmq-engine": set(),
    "rowmq-driver": {"rowmq-engine"},
    "rowmq-store": {"rowmq-driver", "rowmq-engine"},
    "rowmq-commit": {"rowmq-engine", "rowmq-store"},
    "rowmq-forward": {"rowmq-commit", "rowmq-engine", "rowmq-store"},
    "rowmq-inspect": {"rowmq-commit", "rowmq-engine", "rowmq-store"},
    "rowmq-alerts": {"rowmq-engine", "rowmq-store"},
    "rowmq-service": LIBRARIES | {"rowmq-client"},
    "rowmq-manifest": {"rowmq-engine"},
    "rowmq-net": set(),
    **dict.fromkeys(ADAPTERS, FOR_ADAPTERS),
    "rowmq": LIBRARIES | FOR_ADAPTERS | ADAPTERS | FOR_PROGRAMS,
    "rowmq-operator": FOR_PROGRAMS,
}

# What a crate may not be built with, not even through another crate.
NEVER_BUILT_WITH = {
    "rowmq-engine": {"rusqlite", "sqlx", "sqlx-core", "tokio"},
    "rowmq-service": {"axum", "axum-core"},
}

CLOCK = re.compile(r"\b(?:Instant|SystemTime|Timestamp|Zoned)::now\b")


def dependency_problems(workspace: Workspace, crate: Json) -> Iterator[str]:
    name = crate["name"]
    if name not in MAY_USE:
        yield f"{name} has no layer; add it to MAY_USE in tests/checks/layers.py"
        return
    members = {member["name"] for member in workspace.members}
    for dependency in crate["dependencies"]:
        for_tests = {"rowmq-fuzz"} if dependency["kind"] == "dev" else set()
        if dependency["name"] in members - MAY_USE[name] - for_tests - {"rowmq-api"}:
            yield f"{name} may not depend on {dependency['name']}"
    for banned in NEVER_BUILT_WITH.get(name, set()) & workspace.built_with(crate):
        yield f"{name} may not be built with {banned}; see `cargo tree -i {banned}`"


def source_problems(crate: Json) -> Iterator[str]:
    name, folder = crate["name"], folder_of(crate)
    if folder.relative_to(ROOT).parts[0] not in ("broker", "operator"):
        return
    for target in crate["targets"]:
        if target["kind"] in (["lib"], ["bin"]):
            for circle in modules.circles(Path(target["src_path"])):
                yield f"{name} has a circle of modules: {'; '.join(circle)}"
    if name == "rowmq-engine":
        for path, code in modules.read_modules(folder / "src/lib.rs").items():
            if CLOCK.search(code):
                yield f"{name} reads a clock in {'::'.join(path)}"


def size_problems(crate: Json) -> Iterator[str]:
    """Counts the crate's source, and each suite or example that has a folder."""
    roots = (Path(target["src_path"]) for target in crate["targets"])
    for folder in {root.parent for root in roots if root.stem in ("lib", "main")}:
        lines = sum(file.read_bytes().count(b"\n") for file in folder.rglob("*.rs"))
        if lines > MAX_LINES:
            yield f"{folder} has {lines} lines, more than {MAX_LINES}; split it"


def problems(workspace: Workspace) -> Iterator[str]:
    for crate in workspace.members:
        yield from size_problems(crate)
        if not is_for_tests(crate):
            yield from dependency_problems(workspace, crate)
            yield from source_problems(crate)


if __name__ == "__main__":
    report(problems(Workspace()))
