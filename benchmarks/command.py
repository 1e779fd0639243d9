"""The command line that every table shares."""

import argparse
import logging
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from benchmarks.harness.markdown import write_block
from benchmarks.harness.settings import Settings
from benchmarks.harness.stamp import CHECKOUT
from benchmarks.harness.store import Cell, Results, Store
from benchmarks.runner import compute

RESULTS = CHECKOUT / "benchmarks" / "results"
PAGES = CHECKOUT / "docs" / "evidence"


@dataclass(frozen=True)
class Request:
    """What a table is asked to cover, and the folder of the pages it is written to."""

    replications: int
    tiny: bool
    docs: Path

    @property
    def seeds(self) -> range:
        return range(self.replications)


@dataclass(frozen=True)
class Table:
    """The cells that a table needs, and how they become named blocks of a page."""

    description: str
    page: str
    replications: int
    cells: Callable[[Request], list[Cell]]
    render: Callable[[Results, Request], dict[str, str]]
    stamped: bool = True

    def blocks(self, results: Results, request: Request) -> dict[str, str]:
        """Those of `render`, each with the stamps of the results that it shows."""
        own = {cell: results[cell] for cell in self.cells(request) if cell in results}
        own = own if self.stamped else {}
        groups, without = _by_stamp(own), {}
        for key, cells in groups.items() if len(groups) > 1 else ():
            without[key] = self.render(
                {c: m for c, m in results.items() if c not in cells}, request
            )
        blocks = self.render(results, request)
        for name, text in blocks.items():
            shown = (
                cells for key, cells in groups.items() if without.get(key, {}).get(name) != text
            )
            if line := stamps({cell: own[cell] for cells in shown for cell in cells}):
                blocks[name] = f"{text}\n\n<sub>{line}</sub>"
        return blocks

    def main(self, arguments: Sequence[str] | None = None) -> int:
        parser = self._parser()
        options = parser.parse_args(arguments)
        # Trial runs must not reach the stored results or the published pages.
        folder = options.results / "tiny" if options.tiny else options.results
        published = folder.resolve() == RESULTS
        docs = PAGES if published else folder
        replications = options.replications or (1 if options.tiny else self.replications)
        request, store = Request(replications, options.tiny, docs), Store(folder)

        cells = list(dict.fromkeys(self.cells(request)))
        methods = {cell.method for cell in cells}
        if unknown := set(options.methods or ()) - methods:
            parser.error(
                f"no method {min(unknown)!r} here; choose from {', '.join(sorted(methods))}"
            )
        cells = [cell for cell in cells if cell.method in (options.methods or methods)]
        index, shards = options.shard

        failed = []
        if not options.render_only:
            prepare()
            settings = Settings(options.cohorts, options.tiny)
            failed = compute(cells[index::shards], store, settings, options.again)
        if shards == 1:
            store.tidy()
            for name, content in self.blocks(store.read(), request).items():
                write_block(
                    docs / (self.page if published else Path(self.page).name), name, content
                )
                print(content, end="\n\n")
        return 1 if failed else 0

    def _parser(self) -> argparse.ArgumentParser:
        parser = argparse.ArgumentParser(description=self.description)
        add = parser.add_argument
        add("--methods", nargs="+", metavar="NAME", help="compute only these methods")
        add("--replications", type=_count, metavar="N", help=f"default: {self.replications}")
        add("--shard", type=_shard, default=(0, 1), metavar="I/N", help="part I of N, from 0")
        add("--results", type=Path, default=RESULTS, metavar="DIR", help="where cells are kept")
        add_cohorts(parser)
        add("--render-only", action="store_true", help="write the tables, computing nothing")
        add("--again", action="store_true", help="also compute results of other commits")
        add("--tiny", action="store_true", help="a few training steps, to check that it runs")
        return parser


def add_cohorts(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cohorts",
        type=Path,
        default=os.environ.get("PFM_COHORTS", CHECKOUT.parent / "shared" / "data"),
        metavar="DIR",
        help="the public cohorts; also set by PFM_COHORTS",
    )


def prepare() -> None:
    """Log what is computed, and compute it on one thread."""
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("benchmarks").setLevel(logging.INFO)
    torch.set_num_threads(1)


def _by_stamp(results: Results) -> dict[str, set[Cell]]:
    groups: dict[str, set[Cell]] = {}
    for cell, measures in results.items():
        groups.setdefault(measures["commit"], set()).add(cell)
    return dict(sorted(groups.items()))


def stamps(results: Results) -> str:
    """The commit that most methods' `results` came from, and which came from others."""
    groups = {key: {cell.method for cell in own} for key, own in _by_stamp(results).items()}
    if not groups:
        return ""
    main = max(groups, key=lambda key: len(groups[key]))
    text = f"From commit {main}"
    for key, own in sorted(groups.items(), key=lambda group: bool(group[1] - groups[main])):
        names = ", ".join(f"`{name}`" for name in sorted(own - groups[main]))
        text += (f"; {names} from {key}" if names else f" and {key}") * (key != main)
    return f"{text}."


def cross(
    experiment: str, data: Iterable[str], methods: Sequence[str], seeds: Sequence[int]
) -> list[Cell]:
    """Every method on every data set and seed."""
    return [Cell(experiment, name, m, seed) for name in data for m in methods for seed in seeds]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("give a whole number of at least 1")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    index, _, shards = text.partition("/")
    if not (index.isdecimal() and shards.isdecimal() and int(index) < int(shards)):
        raise argparse.ArgumentTypeError("give I/N with I from 0 to N - 1, such as 0/4")
    return int(index), int(shards)
