"""The public cohorts, renamed to the simulator's columns, and their folds."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pfm_lightning import InputError


class Cohort(NamedTuple):
    file: str
    time: str
    features: tuple[str, ...]
    label: str | None = None
    positive: str | None = None
    last_time: float = float("inf")


LIVER = ("bili", "albumin", "ast", "protime")
COMPONENTS = ("pc1", "pc2", "pc3")

COHORTS = {
    "pbcseq": Cohort("pbcseq.csv", "day", LIVER),
    "pbcseq-seven": Cohort("pbcseq.csv", "day", (*LIVER, "chol", "alk.phos", "platelet")),
    "macs_cd4": Cohort("macs_cd4.csv", "time", ("cd4",)),
    "bone_spnbmd": Cohort("bone_spnbmd.csv", "age", ("spnbmd",)),
    "paquid": Cohort("paquid.csv", "age", ("MMSE", "BVRT", "IST", "CESD")),
    "vaginal_pcs": Cohort("vaginal_pcs.csv", "gest_day", COMPONENTS),
    "bone-sex": Cohort("bone_spnbmd.csv", "age", ("spnbmd",), "sex", "male"),
    "preterm-day196": Cohort("vaginal_pcs.csv", "gest_day", COMPONENTS, "outcome", "preterm", 196),
    "preterm-all": Cohort("vaginal_pcs.csv", "gest_day", COMPONENTS, "outcome", "preterm"),
}


def read_file(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise InputError(f"{path} does not exist; name the folder of cohorts with --cohorts.")
    return pd.read_csv(path)


def load_cohort(name: str, folder: Path) -> pd.DataFrame:
    """Sorted visits as `id` (the subject's rank), `time`, the features and a 0/1 `label` if any."""
    cohort = COHORTS[name]
    source = read_file(folder / cohort.file)
    source = source[source[cohort.time] <= cohort.last_time]
    table = pd.DataFrame({"id": source["subject"], "time": source[cohort.time]})
    table[list(cohort.features)] = source[list(cohort.features)]
    if cohort.label:
        table["label"] = (source[cohort.label] == cohort.positive).astype(int)
    return ranked(table.dropna(subset=list(cohort.features), how="all"))


def feature_names(table: pd.DataFrame) -> list[str]:
    return [column for column in table if column not in ("id", "time", "label")]


def subject_labels(table: pd.DataFrame) -> pd.Series:
    return table.groupby("id")["label"].first()


def whole_visits(table: pd.DataFrame) -> pd.DataFrame:
    """Rows with every feature present, repeated times averaged, and subjects ranked anew."""
    return ranked(table.dropna().groupby(["id", "time"], as_index=False).mean())


def split(table: pd.DataFrame, folds: pd.Series) -> list[tuple[pd.DataFrame, pd.DataFrame]]:
    """A (training, held-out) pair for each value of `folds`, which has one entry a row."""
    return [(table[folds != fold], table[folds == fold]) for fold in sorted(folds.unique())]


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    ranks = table["id"].rank(method="dense").astype(int) - 1
    return table.assign(id=ranks).sort_values(["id", "time"], ignore_index=True)
