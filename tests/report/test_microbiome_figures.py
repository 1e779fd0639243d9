import io
from dataclasses import replace

import numpy as np
import pytest
from scipy.cluster import hierarchy

from pfm_lightning.microbiome import fit_components, read_study
from pfm_lightning.report.microbiome import plot_dendrogram, plot_loadings, plot_trajectories
from tests.microbiome.toy import write_toy

BAD_MATH = r"$\nonsense{$"


def fitted(folder, **changes):
    options = write_toy(folder, **changes)
    study = read_study(options)
    components = fit_components(study, options)
    return components, components.apply(study)


def row_names(axes):
    return [text.get_text() for text in axes.get_yticklabels()]


@pytest.mark.parametrize("clusters", [2, 3, 6])
def test_the_dendrogram_is_cut_into_the_clusters(tmp_path, clusters):
    components, _ = fitted(tmp_path, clusters=clusters)
    (axes,) = plot_dendrogram(components).axes
    tree = hierarchy.dendrogram(components.merges, labels=components.taxa, no_plot=True)
    assert row_names(axes) == tree["ivl"]
    cut = axes.lines[-1].get_xdata()[0]
    assert hierarchy.fcluster(components.merges, cut, "distance").max() == clusters


def test_each_bar_is_the_loading_of_its_taxon(tmp_path):
    components, _ = fitted(tmp_path)
    drawn = {
        name: bar.get_width()
        for axes in plot_loadings(components).axes
        for name, bar in zip(row_names(axes), axes.patches, strict=True)
    }
    assert drawn == dict(zip(components.taxa, components.loadings, strict=True))


def test_trajectories_show_every_subject_and_class_medians(tmp_path):
    _, table = fitted(tmp_path)
    table.loc[table["id"] == "s11", "arm"] = None
    figure = plot_trajectories(table, ["pc1"], "id", "day", "arm")
    captions = [text.get_text() for text in figure.legends[0].get_texts()]
    assert captions == ["a (n = 6)", "b (n = 5)", "unlabelled (n = 1)"]
    lines = figure.axes[0].lines
    assert len(lines) == 12 + 3
    np.testing.assert_allclose(lines[6].get_ydata(), table[:30].groupby("day")["pc1"].median())


def test_names_are_never_read_as_formulas(tmp_path):
    components, table = fitted(tmp_path, clusters=1)
    components = replace(components, taxa=[BAD_MATH, *components.taxa[1:]])
    table = table.assign(arm=BAD_MATH).rename(columns={"day": BAD_MATH})
    for figure in (
        plot_dendrogram(components),
        plot_loadings(components),
        plot_trajectories(table, ["pc1"], "id", BAD_MATH, "arm"),
    ):
        image = io.StringIO()
        figure.savefig(image, format="svg")
        assert BAD_MATH in image.getvalue()
