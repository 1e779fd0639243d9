"""A synthetic study by MOSTLY AI's engine, with its defaults, in a Python that has it.

Arguments: the CSV files of the real and of the synthetic table, the number of subjects, and the
covariates. One model draws the covariates, and a second the visits given those.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from mostlyai import engine


def trained(folder: Path, table: pd.DataFrame, **keys: object) -> Path:
    engine.split(table, workspace_dir=folder, model_type="TABULAR", **keys)
    # It would otherwise hide rare values, which the comparison does not ask for.
    engine.analyze(workspace_dir=folder, value_protection=False)
    engine.encode(workspace_dir=folder)
    engine.train(workspace_dir=folder)
    return folder


def drawn(folder: Path, **asked: object) -> pd.DataFrame:
    engine.generate(workspace_dir=folder, **asked)
    return pd.read_parquet(folder / "SyntheticData")


if __name__ == "__main__":
    source, target, count, *covariates = sys.argv[1:]
    engine.set_random_state(0)
    visits = pd.read_csv(source).sort_values(["id", "time"])
    subjects = visits.groupby("id", as_index=False)[covariates].first()
    with tempfile.TemporaryDirectory() as scratch:
        static = trained(Path(scratch, "subjects"), subjects[covariates])
        keys = {"ctx_data": subjects, "ctx_primary_key": "id", "tgt_context_key": "id"}
        series = trained(Path(scratch, "visits"), visits.drop(columns=covariates), **keys)
        people = drawn(static, sample_size=int(count)).assign(id=range(int(count)))
        rows = drawn(series, ctx_data=people)
    rows.astype({"id": int}).merge(people).to_csv(target, index=False)
