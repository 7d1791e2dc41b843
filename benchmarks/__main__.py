"""python -m benchmarks [PART]...   Prints the tables of docs/performance.md."""

import importlib
import sys

from benchmarks.harness import compare

# The commands come first: a child's peak memory starts from this process's, which is then still small.
PARTS = (
    "commands",
    "release",
    "regions",
    "recovery",
    "level_test",
    "gp",
    "host_tick",
    "filter_step",
    "validation",
    "board_tick",
    "growth",
    "log_formats",
    "suite",
)


def main(parts):
    has_heading = False
    for part in parts:
        module = importlib.import_module(f"benchmarks.{part}")
        if not hasattr(module, "ROWS"):
            print()
            module.report()
            continue
        if not has_heading:
            has_heading = True
            print("\n| Work | Upright | Peer | Peer's cost | Ratio | Target |\n|---|---|---|---|---|---|")
        for row in module.ROWS:
            compare(row)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown parts: {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    main(sys.argv[1:] or PARTS)
