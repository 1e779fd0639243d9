"""Forget the stored cells of some methods, so that the next run computes them again."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.command import RESULTS
from benchmarks.harness.store import Store
from benchmarks.runner import EXPERIMENTS


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--experiments", nargs="+", choices=EXPERIMENTS, default=EXPERIMENTS)
    parser.add_argument("--results", type=Path, default=RESULTS, metavar="DIR")
    options = parser.parse_args(arguments)
    count = Store(options.results).discard(options.methods, options.experiments)
    print(f"Discarded {count} cells.")


if __name__ == "__main__":
    main()
