"""Joining counts, taxonomy and samples. Nothing here is estimated from the data."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from pfm_lightning.arrays import Floats
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.errors import InputError, PanelWarning
from pfm_lightning.io.names import listing
from pfm_lightning.microbiome import samples as sample_table
from pfm_lightning.microbiome.counts import CountTable, read_counts
from pfm_lightning.microbiome.taxonomy import name_in_lineage, read_taxonomy

# A default window that loses more than this share of samples was probably not meant.
SUSPICIOUS_WINDOW_LOSS = 0.2
# The table reader offers these as remedies.
READING_OPTION = re.compile(r"\bdata\.(date_format|decimal|encoding|missing|separator|sheet)\b")


@dataclass
class SampleAccount:
    """Every sample that was set aside, and why. Print it for a summary.

    Attributes:
        samples: Number of samples named by the counts, the sample table or both.
        set_aside: Sample ids by reason. A sample appears under the first reason that applies.
        notes: What happened to the samples that were kept.
    """

    samples: int
    set_aside: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def record(self, reason: str, ids: Iterable[str]) -> None:
        if listed := list(ids):
            self.set_aside[reason] = listed

    def to_frame(self) -> pd.DataFrame:
        """One row for each sample set aside."""
        rows = [(sample, reason) for reason, ids in self.set_aside.items() for sample in ids]
        return pd.DataFrame(rows, columns=["sample", "reason"])

    def __str__(self) -> str:
        reasons = [
            f"  {len(ids)} set aside: {reason} ({listing(list(ids), 3)})"
            for reason, ids in self.set_aside.items()
        ]
        return "\n".join([f"Found {self.samples} samples.", *reasons, *self.notes])


@dataclass(frozen=True)
class Study:
    """The N samples that were kept, in the order of the sample table.

    Attributes:
        samples: The subject, time, label and carried columns, with rows numbered from 0.
        subject: Name of the subject column.
        rank: The rank of `taxa`.
        taxa: [T] names, sorted.
        counts: [N, T] reads.
        account: What was set aside, and why.
    """

    samples: pd.DataFrame
    subject: str
    rank: str
    taxa: list[str]
    counts: Floats
    account: SampleAccount


def read_study(options: MicrobiomeOptions) -> Study:
    """Read the files, sum counts to the rank, and apply `where`, the window and minimum visits."""
    options.check()
    try:
        return _join(options)
    except InputError as error:
        if not READING_OPTION.search(str(error)):
            raise
        raise InputError(
            f"{error} (Options under data do not apply to microbiome files: change the file.)"
        ) from error


def _join(options: MicrobiomeOptions) -> Study:
    if options.counts is None or options.samples is None:
        absent = "counts" if options.counts is None else "samples"
        raise InputError(f"Option {absent} is not set. Give the path of the table of {absent}.")
    counts_path, path = Path(options.counts).expanduser(), Path(options.samples).expanduser()
    cells = sample_table.read_samples(path, options)
    ids, table = sample_table.match_samples(cells, read_counts(counts_path), path, counts_path)
    taxa, membership = _membership(table, options)

    unlisted = table.rows[~table.rows.isin(ids)]
    account = SampleAccount(len(ids) + len(unlisted))
    account.record("not in the sample table", unlisted)
    summed = table.counts @ membership
    reads = ids.map(pd.Series(summed.sum(axis=1), index=table.rows))
    cells = _select(cells, ids, reads, options, account, path)

    positions = table.rows.get_indexer(ids[cells.index])
    counts = summed[positions].toarray()
    _reject_proportions(counts, options)
    samples = _typed_columns(cells, options)
    subjects = samples[options.subject].nunique()
    account.notes.append(f"Kept {len(samples)} samples of {subjects} subjects.")
    account.notes.append(
        f"Summed {len(table.columns)} features to {len(taxa)} taxa at rank {options.rank}."
    )
    if unnamed := len(table.columns) - membership.nnz:
        share = 1 - counts.sum() / table.counts[positions].sum()
        account.notes.append(
            f"  {unnamed} features set aside: no {options.rank} name ({share:.1%} of the reads)"
        )
    return Study(samples, str(options.subject), options.rank, taxa, counts, account)


def _membership(
    table: CountTable, options: MicrobiomeOptions
) -> tuple[list[str], sparse.csr_array]:
    """The taxa, and the [features, taxa] matrix that sums counts to them."""
    features, rank = table.columns, options.rank
    names: list[str | None]
    if rank == "feature":
        names = list(features)
    elif options.taxonomy is not None:
        taxonomy = read_taxonomy(Path(options.taxonomy).expanduser(), rank)
        _check_coverage(features, taxonomy, options)
        names = [taxonomy.get(feature) for feature in features]
    else:
        # A table that is already collapsed has lineages as its ids.
        names = [name_in_lineage(table.lineages.get(name, name), rank) for name in features]
    codes, taxa = pd.factorize(pd.Series(names, dtype=object), sort=True)
    if len(taxa) == 0:
        raise InputError(
            f"{options.taxonomy or options.counts} gives no feature a {rank} name. Set taxonomy "
            "to a file that does, choose a higher rank, or set rank to feature."
        )
    named = np.flatnonzero(codes >= 0)
    shape = (len(features), len(taxa))
    return list(taxa), sparse.csr_array((np.ones(len(named)), (named, codes[named])), shape)


def _check_coverage(
    features: pd.Index, taxonomy: dict[str, str | None], options: MicrobiomeOptions
) -> None:
    unlisted = features[~features.isin(taxonomy.keys())]
    problem = (
        f"{len(unlisted)} of the {len(features)} features in {options.counts} "
        f"({listing(list(unlisted), 3)}) are not in the first column of {options.taxonomy}"
    )
    if len(unlisted) == len(features):
        raise InputError(
            f"{problem} ({listing(list(taxonomy), 3)}). Give the taxonomy of these counts."
        )
    if len(unlisted):
        warnings.warn(f"{problem}. Their reads are left out.", PanelWarning, stacklevel=5)


def _select(
    cells: pd.DataFrame,
    ids: pd.Series,
    reads: pd.Series,
    options: MicrobiomeOptions,
    account: SampleAccount,
    path: Path,
) -> pd.DataFrame:
    """The rows of the sample table that stay; the others go into the account."""

    def set_aside(unwanted: pd.Series, reason: str, remedy: str) -> pd.DataFrame:
        unwanted = unwanted[cells.index]
        account.record(reason, ids[cells.index][unwanted])
        if unwanted.all():
            raise InputError(f"No sample of {path} is left. {remedy}\n{account}")
        return cells[~unwanted]

    cells = set_aside(reads.isna(), "not in the count table", "Check the sample ids.")
    for name, wanted in options.where.items():
        cells = set_aside(
            ~sample_table.holds_value(cells[name], wanted),
            f"{name} is not {wanted}",
            f"Set where to a value of {name!r}: {listing(list(cells[name].unique()), 10)}.",
        )
    for name in (str(options.subject), str(options.time)):
        missing = sample_table.is_missing(cells[name], numeric=name == options.time)
        cells = set_aside(missing, f"no {name}", f"Fill in {name!r}.")
    cells = set_aside(reads == 0, f"no reads at rank {options.rank}", "Choose a higher rank.")
    if options.window is not None:
        first, last = options.window
        times = sample_table.parse_times(cells[options.time])
        if not pd.api.types.is_numeric_dtype(times):
            raise InputError(
                f"{path}, column {options.time!r} holds dates, but window is in numbers. "
                "Set window to null, or use a column of elapsed time."
            )
        outside = ~times.between(first, last)
        remedy = (
            f"Column {options.time!r} runs from {times.min():g} to {times.max():g}: "
            "set window to [first, last] in its units, or to null to keep every time."
        )
        cells = set_aside(outside, f"{options.time} outside window {first:g} to {last:g}", remedy)
        if options.has_default_window and outside.mean() > SUSPICIOUS_WINDOW_LOSS:
            warnings.warn(
                f"The default window, days {first:g} to {last:g} of a pregnancy, sets aside "
                f"{outside.sum()} of {len(outside)} samples. {remedy}",
                PanelWarning,
                stacklevel=4,
            )
    visits = cells[options.subject].map(cells[options.subject].value_counts())
    return set_aside(
        visits < options.min_visits,
        f"subject has fewer than {options.min_visits} samples",
        f"Lower min_visits, or check that {options.subject!r} is the column of subjects.",
    )


def _typed_columns(cells: pd.DataFrame, options: MicrobiomeOptions) -> pd.DataFrame:
    columns = {
        options.subject: sample_table.parse_names(cells[options.subject]),
        options.time: sample_table.parse_times(cells[options.time]),
    }
    if options.label is not None:
        columns[options.label] = sample_table.parse_names(cells[options.label])
    for name in options.carry:
        columns.setdefault(name, sample_table.parse_amounts(cells[name]))
    return pd.DataFrame(columns).reset_index(drop=True)


def _reject_proportions(counts: Floats, options: MicrobiomeOptions) -> None:
    """A pseudocount meant for reads would drown fractions and percentages."""
    largest = counts.sum(axis=1).max()
    if largest < 101 and (counts % 1).any() and options.pseudocount > largest / 1000:
        raise InputError(
            f"{options.counts} seems to hold proportions: no sample sums to more than "
            f"{largest:.3g}. Give read counts, or set pseudocount to about {largest / 1e5:.0e}."
        )
