from dataclasses import asdict

import pytest

from pfm_lightning import InputError
from pfm_lightning.config import settings, stages


def test_the_paper_preset_has_the_papers_settings():
    paper = settings.resolve("paper", 0, {})
    for stage in (paper.flow, paper.kernel):
        assert (stage.depth, stage.width, stage.batch_size, stage.max_steps) == (3, 30, 500, 20_000)
    assert (paper.flow.activation, paper.flow.path, paper.kernel.loss) == (
        "relu",
        "straight",
        "moment",
    )
    assert paper.data.denoise
    assert not any((paper.gaussian.start, paper.gaussian.warp, paper.flow.share_classes))


def test_options_come_as_sections_dotted_keys_or_dataclasses():
    given = {"flow": stages.FlowOptions(width=7), "flow.depth": 1, "kernel": {"loss": "moment"}}
    found = settings.resolve("default", 0, given)
    assert asdict(found.flow) == asdict(stages.FlowOptions()) | {"width": 7, "depth": 1}
    assert found.kernel.max_steps == 20_000


@pytest.mark.parametrize("stage", ["Gaussian", "Flow", "Kernel"])
def test_every_setting_is_a_documented_option(stage):
    resolved = getattr(stages, f"{stage}Options")
    options = stages.left_to_preset(resolved)
    assert asdict(options()) == dict.fromkeys(asdict(resolved()))
    assert all(f"{name}:" in options.__doc__ for name in asdict(resolved()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flw": {}}, "Unknown option 'flw'. Did you mean 'flow'"),
        ({"flow": {"maxsteps": 1}}, "Did you mean 'flow.max_steps'"),
        ({"flow": 3}, "'flow' must be a mapping"),
        ({"flow.max_steps": 1.5}, "'flow.max_steps' must be a whole number"),
        ({"flow.learning_rate": float("nan")}, "'flow.learning_rate' must be above 0"),
        ({"flow.width": 10**6}, "'flow.width' can be at most"),
        ({"kernel.loss": "mse"}, "'likelihood' or 'moment'"),
        ({"data.validation_fraction": 0.9}, "between 0 and 0.5"),
        ({"data.domains": {"x": {"lowr": 0}}}, "Did you mean 'data.domains.x.lower'"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        settings.resolve("default", 0, options)
