"""The workspace's crates and their dependencies, as `cargo metadata` reports them."""

import json
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

Json = dict[str, Any]


class Workspace:
    def __init__(self) -> None:
        command = ["cargo", "metadata", "--format-version=1", "--locked"]
        metadata = json.loads(subprocess.check_output(command, cwd=ROOT))
        self.packages: dict[str, Json] = {p["id"]: p for p in metadata["packages"]}
        self.members = [self.packages[key] for key in metadata["workspace_members"]]
        self.target_directory = Path(metadata["target_directory"])
        self._nodes = {node["id"]: node for node in metadata["resolve"]["nodes"]}

    def built_with(self, package: Json) -> set[str]:
        """The names of the direct and indirect dependencies, without those of tests."""
        seen: set[str] = set()
        unread = [package["id"]]
        while unread:
            for edge in self._nodes[unread.pop()]["deps"]:
                is_dev = all(use["kind"] == "dev" for use in edge["dep_kinds"])
                if not is_dev and edge["pkg"] not in seen:
                    seen.add(edge["pkg"])
                    unread.append(edge["pkg"])
        return {self.packages[key]["name"] for key in seen}


def folder_of(package: Json) -> Path:
    return Path(package["manifest_path"]).parent


def is_for_tests(package: Json) -> bool:
    return folder_of(package).is_relative_to(ROOT / "tests")


def report(problems: Iterable[str]) -> None:
    """Prints the problems, and exits with a failure if there are any."""
    found = list(problems)
    for problem in found:
        print(f"error: {problem}", file=sys.stderr)
    sys.exit(1 if found else 0)
