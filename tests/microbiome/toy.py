"""A small study whose clusters are known: each pair of genera follows one hidden signal."""

import numpy as np
import pandas as pd

from pfm_lightning.config.microbiome import MicrobiomeOptions

GENERA = ["Alpha", "Beta", "Gamma", "Delta", "Epsilon", "Zeta"]
FEATURES = [f"f{number}" for number in range(9)]
# Alpha has two features, Rare is seen in one subject, and the last feature has no genus.
FEATURE_GENERA = ["Alpha", *GENERA, "Rare", ""]
LINEAGES = [f"k__K; p__P; c__C; o__O; f__F; g__{genus}; s__" for genus in FEATURE_GENERA]


def toy_tables():
    """Counts (samples by features) and the sample table: 12 subjects with 5 visits each."""
    rng = np.random.default_rng(0)
    ids = pd.Index([f"{number:03}" for number in range(60)], name="sample")
    signals = 0.5 * rng.normal(size=(60, 3))
    logs = signals[:, [0, 0, 0, 1, 1, 2, 2]] * [0.3, 0.3, 1, 1, -1, 1, 1] + [9, 9, 7, 6, 6, 5, 5]
    counts = np.column_stack([rng.poisson(np.exp(logs)), np.repeat([900, 0], [5, 55]), [500] * 60])
    samples = {
        "id": np.repeat([f"s{number}" for number in range(12)], 5),
        "day": np.tile([84, 120, 160, 200, 259], 12),
        "arm": np.repeat(["a", "b"], 30),
        "age": np.repeat(np.arange(20.0, 32), 5),
    }
    return pd.DataFrame(counts, ids, FEATURES), pd.DataFrame(samples, ids)


def write_toy(folder, counts=None, samples=None, **options):
    """Write the three files, and return the options that read them."""
    toy_counts, toy_samples = toy_tables()
    tables = {
        "counts": toy_counts if counts is None else counts,
        "samples": toy_samples if samples is None else samples,
        "taxonomy": pd.DataFrame({"Taxon": LINEAGES}, pd.Index(FEATURES, name="Feature ID")),
    }
    paths = {name: str(folder / f"{name}.tsv") for name in tables}
    for name, table in tables.items():
        table.to_csv(paths[name], sep="\t")
    return MicrobiomeOptions(**{**paths, "subject": "id", "time": "day", "label": "arm", **options})
