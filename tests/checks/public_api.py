"""Checks that the public Rust API still has every line that a release has recorded.

`--record` writes the file of the present version, unless that exists.
"""

import argparse
import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

from signatures import Crate
from workspace import ROOT, Workspace, report

CRATES = ["rowmq", "rowmq_api", "rowmq_client", "rowmq_operator"]
HERE = Path(__file__).resolve().parent
RELEASES = HERE / "public-api"


def present_lines(workspace: Workspace) -> set[str]:
    variables = {
        "PUBLIC_CRATES": " ".join(CRATES),
        "RUSTDOC": str(HERE / "rustdoc-json"),
        "RUSTDOCFLAGS": "-Z unstable-options --output-format json --cap-lints allow",
    }
    # With `--workspace`, cargo reuses the dependencies that clippy has checked.
    command = ["cargo", "doc", "--workspace", "--no-deps", "--lib", "--locked", "-q"]
    subprocess.run(command, cwd=ROOT, env=os.environ | variables, check=True)
    files = (workspace.target_directory / f"doc/{crate}.json" for crate in CRATES)
    return {line for it in files for line in Crate(json.loads(it.read_text())).lines()}


def problems(present: set[str]) -> Iterator[str]:
    releases = sorted(RELEASES.glob("*.txt"))
    if not releases:
        yield f"{RELEASES} has no release"
    for release in releases:
        for line in sorted(set(release.read_text().splitlines()) - present):
            yield f"gone or changed since {release.stem}: {line}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", action="store_true")
    options, workspace = parser.parse_args(), Workspace()
    present = present_lines(workspace)
    version = next(it["version"] for it in workspace.members if it["name"] == "rowmq")
    record = RELEASES / f"{version}.txt"
    if options.record and not record.exists():
        record.write_text("".join(f"{line}\n" for line in sorted(present)))
    report(problems(present))


if __name__ == "__main__":
    main()
