"""Checks that every dependency may be used under one of the allowed licences."""

import re
from collections.abc import Iterator

from workspace import Workspace, is_for_tests, report

# Each lets RowMQ's programs be distributed under Apache-2.0 with a notice.
ALLOWED = {
    "0BSD",
    "Apache-2.0",
    "Apache-2.0 WITH LLVM-exception",
    "BSD-2-Clause",
    "BSD-3-Clause",
    "BSL-1.0",
    "CDLA-Permissive-2.0",
    "ISC",
    "MIT",
    "Unicode-3.0",
    "Zlib",
}
# These are allowed for what only the tests are built with, as that is not distributed.
ALLOWED_IN_TESTS = ALLOWED | {"MPL-2.0"}


def is_allowed(expression: str, allowed: set[str]) -> bool:
    """Evaluates an SPDX expression. Older crates write `/` for `OR`."""
    expression = expression.replace("/", " OR ")
    while group := re.search(r"\(([^()]*)\)", expression):
        stand_in = min(allowed) if is_allowed(group[1], allowed) else "refused"
        expression = expression.replace(group[0], stand_in)
    return any(
        all(licence.strip() in allowed for licence in choice.split(" AND "))
        for choice in expression.split(" OR ")
    )


def problems(workspace: Workspace) -> Iterator[str]:
    products = (crate for crate in workspace.members if not is_for_tests(crate))
    shipped = {name for crate in products for name in workspace.built_with(crate)}
    for package in workspace.packages.values():
        allowed = ALLOWED if package["name"] in shipped else ALLOWED_IN_TESTS
        licence = package["license"] or "no SPDX expression"
        if not is_allowed(licence, allowed):
            yield f"{package['name']} {package['version']} has {licence}"


if __name__ == "__main__":
    report(problems(Workspace()))
