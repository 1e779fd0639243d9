import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pfm_lightning import InputError, PanelWarning
from pfm_lightning.config.microbiome import MicrobiomeOptions
from pfm_lightning.microbiome import Components, fit_components, read_study
from tests.microbiome.toy import GENERA, toy_tables, write_toy

VERSION_1 = Path(__file__).with_name("transform_v1.json")


@pytest.fixture
def options(tmp_path):
    return write_toy(tmp_path)


@pytest.fixture
def study(options):
    return read_study(options)


@pytest.mark.parametrize("linkage", ["complete", "average", "single"])
def test_finds_the_planted_clusters(study, options, linkage):
    components = fit_components(study, replace(options, linkage=linkage))
    clusters = dict(zip(components.taxa, components.clusters, strict=True))
    assert clusters == dict(zip(GENERA, [0, 0, 1, 1, 2, 2], strict=True))
    loadings = dict(zip(components.taxa, components.loadings, strict=True))
    assert loadings["Alpha"] > 0 > loadings["Gamma"] * loadings["Delta"]
    assert components.explained.min() > 0.8
    table = components.apply(study)
    assert list(table) == ["id", "day", "arm", "pc1", "pc2", "pc3"]
    np.testing.assert_allclose(table[components.names].mean(), 0, atol=1e-12)


def test_filters(study, options):
    assert "Rare" in fit_components(study, replace(options, prevalence=1 / 12)).taxa
    assert set(fit_components(study, replace(options, abundance=0.015)).taxa) == set(GENERA[:4])
    with pytest.raises(InputError, match=r"6 of 7 taxa.*7 are needed"):
        fit_components(study, replace(options, clusters=7))


def test_held_out_rows_take_no_part_in_the_fit(study, options, tmp_path):
    training = study.samples["arm"] == "b"
    masked = fit_components(study, options, training)
    alone = fit_components(read_study(write_toy(tmp_path, toy_tables()[0][30:])), options)
    pd.testing.assert_frame_equal(masked.apply(study), alone.apply(study))
    assert not np.allclose(masked.centres, fit_components(study, options).centres)


@pytest.mark.parametrize(
    ("rows", "message"), [(np.arange(60), "60 booleans"), (np.arange(60) < 2, "at least 3")]
)
def test_bad_rows(study, options, rows, message):
    with pytest.raises(InputError, match=message):
        fit_components(study, options, rows)


def test_unseen_taxa_add_to_the_total_and_absent_ones_are_zero(study):
    new = replace(
        study,
        samples=study.samples[:1],
        taxa=["Alpha", "Beta", "Unseen"],
        counts=np.array([[10.0, 20, 66]]),
    )
    with pytest.warns(PanelWarning, match=r"1 of the transform's 3 taxa.*Gamma"):
        table = Components.load(VERSION_1).apply(new)
    assert table["pc1"][0] == pytest.approx(0.6 * (np.log(0.105) + 1) - 0.8 * (np.log(0.205) + 2))
    assert table["pc2"][0] == pytest.approx(np.log(0.005) + 3)


def test_studies_that_do_not_fit_the_transform(study):
    components = Components.load(VERSION_1)
    with pytest.raises(InputError, match="Set rank to genus"):
        components.apply(replace(study, rank="family"))
    with pytest.raises(InputError, match="same reference taxonomy"):
        components.apply(replace(study, taxa=[name.lower() for name in study.taxa]))
    with pytest.raises(InputError, match="'pc1'"):
        components.apply(replace(study, samples=study.samples.assign(pc1=0)))


def test_saving_keeps_the_scores_exactly(study, options, tmp_path):
    components, path = fit_components(study, options), tmp_path / "transform.json"
    components.save(path)
    assert Components.load(path).apply(study).equals(components.apply(study))
    assert json.loads(path.read_text()).keys() == json.loads(VERSION_1.read_text()).keys()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2.*Upgrade"),
        ("}", "", "damaged"),
        ("microbiome transform", "model", "something else"),
        ('"centres"', '"middles"', "lacks 'centres'"),
        ("0.6, ", "", "loadings has missing"),
        ("0.6", "NaN", "loadings has missing"),
        ("[0, 0, 1]", "[0, 0, 5]", "do not fit together"),
    ],
)
def test_damaged_and_newer_files(tmp_path, old, new, message):
    path = tmp_path / "transform.json"
    path.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        Components.load(path)


def test_defaults_reproduce_the_vaginal_components(cohorts):
    files = [str(cohorts / "vaginal" / n) for n in ("counts.tsv.gz", "taxonomy.tsv", "samples.tsv")]
    options = MicrobiomeOptions(*files, subject="subject", time="gest_day", label="outcome")
    study = read_study(options)
    components = fit_components(study, options)
    table, expected = components.apply(study), pd.read_csv(cohorts / "vaginal_pcs.csv")
    assert len(components.taxa) == 39
    pd.testing.assert_frame_equal(table.iloc[:, :3], expected.iloc[:, :3])
    scores = table[components.names].to_numpy()
    for name in components.names:
        errors = np.abs(np.hstack([scores, -scores]) - expected[[name]].to_numpy())
        assert errors.max(axis=0).min() < 1e-3


def test_ecam_runs_from_its_published_files(cohorts):
    files = [str(cohorts / "ecam" / n) for n in ("table.biom", "taxonomy.tsv", "metadata.tsv")]
    options = MicrobiomeOptions(
        *files, "host_subject_id", "day_of_life", "delivery", where={"mom_child": "C"}, window=None
    )
    study = read_study(options)
    table = fit_components(study, options).apply(study)
    assert (len(table), table["host_subject_id"].nunique()) == (699, 42)
    assert [len(ids) for ids in study.account.set_aside.values()] == [2, 42]
    # An infant's gut changes greatly over two years.
    assert table[["pc1", "pc2", "pc3"]].corrwith(table["day_of_life"]).abs().max() > 0.5
