"""python -m benchmarks [PART]...   Prints the tables of docs/performance.md."""

import importlib
import sys

from benchmarks.harness import compare

COMPARISONS = ("regions", "level_test", "gp", "host_tick", "validation")
REPORTS = ("board_tick", "commands", "growth")


def main(parts):
    if any(part in COMPARISONS for part in parts):
        print("| Work | Upright | Peer | Peer's cost | Ratio | Target |\n|---|---|---|---|---|---|")
    for part in parts:
        module = importlib.import_module(f"benchmarks.{part}")
        for row in getattr(module, "ROWS", ()):
            compare(row)
        if part in REPORTS:
            print()
            module.report()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*COMPARISONS, *REPORTS}:
        sys.exit(f"Unknown parts: {', '.join(unknown)}. Choose from {', '.join(COMPARISONS + REPORTS)}.")
    main(sys.argv[1:] or COMPARISONS + REPORTS)
