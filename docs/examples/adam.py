"""Write a simulated trial as two ADaM tables, advs.xpt and adtte.xpt, into the current folder."""

import numpy as np
import pandas as pd
import pyreadstat

SUBJECTS, DAYS = 300, np.array([28, 56, 112, 168])


def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """By day 168 the drug lowers blood pressure by 8. Each mmHg raises the hazard by 5%."""
    rng = np.random.default_rng(0)
    drug, level = np.arange(SUBJECTS) % 2, rng.normal(150, 12, SUBJECTS)
    subjects = pd.DataFrame({"USUBJID": [f"01-{i:03}" for i in range(SUBJECTS)]})
    subjects["TRTP"] = np.where(drug, "Drug", "Placebo")
    change = rng.normal(-8 * drug, 10)
    course = level[:, None] + change[:, None] * np.arange(169) / 168
    risk = (0.002 * 1.05 ** (course - 150)).cumsum(1)
    death = (risk < rng.exponential(size=(SUBJECTS, 1))).sum(1) + 1
    lost = np.minimum(rng.integers(30, 900, SUBJECTS), 168)
    end, censored = np.minimum(death, lost), np.where(death <= lost, 0, 1 + (lost < 168))
    parts = []
    for name, share in (("SYSBP", 1.0), ("DIABP", 0.6)):
        values = (share * course[:, [0, *DAYS]] + rng.normal(0, 5, (SUBJECTS, 5))).round()
        last = values[:, 0]
        for day, own in zip(DAYS, values.T[1:], strict=True):
            last, kind = np.where(day <= end, own, last), np.where(day <= end, "", "LOCF")
            columns = {"AWTARGET": day, "AVAL": last, "BASE": values[:, 0], "DTYPE": kind}
            parts.append(subjects.assign(PARAMCD=name, **columns))
    worse = np.minimum(end, rng.integers(1, 400, SUBJECTS))
    ends = [
        subjects.assign(PARAMCD="OS", AVAL=end, CNSR=censored),
        subjects.assign(PARAMCD="PFS", AVAL=worse, CNSR=censored * (worse == end)),
    ]
    return pd.concat(parts, ignore_index=True), pd.concat(ends, ignore_index=True)


if __name__ == "__main__":
    for file, table in zip(("advs.xpt", "adtte.xpt"), tables(), strict=True):
        pyreadstat.write_xport(table, file, file_format_version=5)
