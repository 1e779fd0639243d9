import errno
import json
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from pfm_lightning import InputError, PanelFlow, storage

RELEASED = sorted((Path(__file__).parent / "formats").glob("*/"))
# What these models could not answer rightly, and now refuse.
REFUSED = {
    "2-default": {"contrast"},
    "2-joint": {"contrast"},
    "3-wide": {"log_density", "log_likelihood", "sample", "curves", "study"},
}
# From 20,000 draws by a release that still gave each model's first seeded draws: for every column
# of `draws_of`, three values and the shares of the draws up to them. The imputations of 1-paper are
# left out: its hardly trained flow picks a few of its proposals, which change with the draws.
DISTRIBUTIONS = json.loads((Path(__file__).parent / "formats/distributions.json").read_text())


def check(released, record, tasks):
    for name, expected in json.loads((released / record).read_text()).items():
        if name in REFUSED.get(released.name, ()):
            with pytest.raises(InputError, match="gives no"):
                tasks[name]()
        elif name != "study":
            found = pd.DataFrame(tasks[name]()).select_dtypes("number").to_numpy()
            assert np.allclose(found.ravel(), np.ravel(expected))


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED[0] / "model", tmp_path / "model")


def edit(folder, change):
    description = json.loads((folder / "model.json").read_text())
    change(description)
    (folder / "model.json").write_text(json.dumps(description))


def test_every_format_version_has_a_saved_example():
    versions = {
        json.loads((f / "model/model.json").read_text())["format_version"] for f in RELEASED
    }
    assert versions == set(range(1, storage.FORMAT_VERSION + 1))


@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.name)
def test_released_models_give_the_answers_that_they_gave(released):
    model, visits = PanelFlow.load(released), released / "visits.csv"
    names = "log_density", "log_likelihood", "predict_proba"
    check(released, "answers.json", {name: partial(getattr(model, name), visits) for name in names})


def draws_of(released, task, count):
    """[count, ·] some columns at each visit, and their steps from visit to visit."""
    model, visits = PanelFlow.load(released), pd.read_csv(released / "visits.csv")
    if task == "study":
        study = model.sample(count, follow_up=True, covariates={"drug": 1}, seed=1)
        subjects = study.select_dtypes("number").groupby("id")
        return np.column_stack([subjects.size(), subjects.last().iloc[:, :4]])
    known, at = visits[visits.id == 0], sorted(visits.date)[10::20][:2]
    if task in ("sample", "curves"):
        table = model.sample(count, at, seed=1, noise=task == "sample").drop(columns="id")
    else:
        # Format 1 tempered the classes of a subject without a label, which no model does now.
        labelled, at = released.name.startswith("1-"), at if task == "complete" else known
        table = model.complete(known, at, count, seed=1, use_label=labelled)
        table = table.sort_values("draw", kind="stable").drop(columns=["id", "draw"])
    columns = table.select_dtypes("number").iloc[:, :3]
    values = columns.to_numpy(float).reshape(count, -1, columns.shape[1])[:, :2]
    return np.hstack([values, np.diff(values, axis=1)]).reshape(count, -1)


@pytest.mark.parametrize(
    "released", [path for path in RELEASED if path.name < "4"], ids=lambda path: path.name
)
def test_released_models_draw_from_the_distributions_that_they_drew_from(released):
    for task in REFUSED.get(released.name, set()) & {"sample", "curves"}:
        with pytest.raises(InputError, match="gives no"):
            draws_of(released, task, 3)
    for task, (values, shares) in DISTRIBUTIONS[released.name].items():
        found = (draws_of(released, task, 2000)[:, None] <= np.array(values)).mean(0)
        assert found == pytest.approx(np.array(shares), abs=0.045), task


@pytest.mark.parametrize("released", RELEASED[2:], ids=lambda path: path.name)
def test_released_models_give_the_estimates_that_they_gave(released):
    model, visits = PanelFlow.load(released), pd.read_csv(released / "visits.csv")
    at = sorted(visits.date)[10::20]
    tasks = {
        "scores": lambda: model.scores(visits),
        "study": lambda: model.sample(3, follow_up=True, covariates={"drug": 1}, seed=1),
        "contrast": lambda: model.contrast("drug", 1, 0, at),
        "risk": lambda: model.risk(visits, at[1], at[2], use_label=True),
        "associations": model.associations,
    }
    check(released, "estimates.json", tasks)


def test_a_reloaded_model_gives_identical_results(labelled_model, tmp_path):
    model, table = labelled_model
    model.save(tmp_path)
    loaded, table = PanelFlow.load(tmp_path), table[table.id < 5]
    for task in (
        lambda m: m.sample(3, [0.2, 0.7], seed=1),
        lambda m: m.complete(table, [0.5], draws=3, seed=1),
        lambda m: m.log_density(table),
        lambda m: m.predict_proba(table),
    ):
        pd.testing.assert_frame_equal(
            *(pd.DataFrame(task(m)) for m in (model, loaded)), check_exact=True
        )
    assert {path.name for path in tmp_path.iterdir()} == {"model.json", "weights.safetensors"}


@pytest.mark.parametrize("stop", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()])
@pytest.mark.parametrize("renames", range(3))
def test_a_save_that_is_stopped_leaves_a_whole_model(folder, monkeypatch, stop, renames):
    new, rename, done = PanelFlow.load(RELEASED[-1]), Path.replace, []
    expected = (PanelFlow.load(folder) if renames < 2 else new).metrics

    def stopping(path, target):
        if len(done) == renames:
            raise stop
        done.append(rename(path, target))

    with monkeypatch.context() as patch, suppress(InputError, KeyboardInterrupt):
        patch.setattr(Path, "replace", stopping)
        new.save(folder)
    assert PanelFlow.load(folder).metrics == expected
    PanelFlow.load(RELEASED[1]).save(folder)
    assert {path.name for path in folder.iterdir()} == {"model.json", "weights.safetensors"}


@pytest.mark.parametrize("name", ["model.json", "weights.safetensors"])
def test_another_program_s_model_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="not part of a saved PanelFlow model"):
        PanelFlow.load(RELEASED[0]).save(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


@pytest.mark.parametrize("name", ["model.json", "weights.safetensors"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_a_truncated_file_is_called_damaged(folder, name, kept):
    content = (folder / name).read_bytes()
    (folder / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match="is damaged"):
        PanelFlow.load(folder)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.pop("schema"),
        lambda d: d.pop("fit"),
        lambda d: d.update(sha256="0"),
        lambda d: d["architecture"].update(flow_width=10**9),
        lambda d: d["architecture"].update(flow_depth=10**9),
        lambda d: d["architecture"].update(activation={"class_path": "this.s"}),
        lambda d: d["schema"].update(covariates=[]),
    ],
)
def test_a_wrong_description_is_called_damaged(folder, change):
    edit(folder, change)
    with pytest.raises(InputError, match="is damaged"):
        PanelFlow.load(folder)


def test_a_newer_format_asks_for_an_upgrade(folder):
    edit(folder, lambda d: d.update(format_version=storage.FORMAT_VERSION + 1))
    with pytest.raises(InputError, match="Upgrade pfm_lightning"):
        PanelFlow.load(folder)


def test_a_missing_model_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no model in .*nowhere"):
        PanelFlow.load(tmp_path / "nowhere")


def test_checkpoints_are_checked_and_never_unpickled(tmp_path):
    path, witness = tmp_path / "stage.checkpoint", tmp_path / "ran"
    storage.save_checkpoint(path, {"step": torch.tensor(7)})
    assert storage.load_checkpoint(path) == {"step": 7}
    whole = path.read_bytes()
    path.write_bytes(whole.replace(b'"format_version": 4', b'"format_version": 99'))
    with pytest.raises(InputError, match="Upgrade"):
        storage.load_checkpoint(path)
    path.write_bytes(whole[:-1])
    with pytest.raises(InputError, match="is damaged"):
        storage.load_checkpoint(path)

    class Payload:
        def __reduce__(self):
            return Path.touch, (witness,)

    torch.save(Payload(), path)
    with pytest.raises(InputError, match="is damaged"):
        storage.load_checkpoint(path)
    assert not witness.exists()
