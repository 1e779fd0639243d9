import subprocess
import sys
from pathlib import Path

import pytest

from pfm_lightning import InputError
from pfm_lightning.cli.main import main, parse
from pfm_lightning.cli.runs import _configured

NAMES = ["NO", "CO", "on", "007", "1.10", "3004501", "1e3", "2020-03-01"]


def from_config(tmp_path, text, command="fit"):
    (tmp_path / "study.yaml").write_text(text, encoding="utf-8")
    return parse(command, ["--config", str(tmp_path / "study.yaml")])[1]


def test_names_stay_as_written_in_flags_and_configs(tmp_path):
    listed = f"[{','.join(NAMES)}]"
    assert parse("fit", ["--data.features", listed])[1].data.features == NAMES
    assert parse("crossval", [f"--data.covariates={listed}"])[1].data.covariates == NAMES
    assert parse("microbiome", ["--carry", listed])[1].carry == NAMES
    text = f"""data:
      features: {listed}
      label: no
      relative_time: yes
      missing: {{NO: [-9, off]}}
      domains: {{NO: {{levels: [no, yes]}}}}
      where: {{country: NO, site: [007, 2], DTYPE: null, ok: true}}
    """
    data = from_config(tmp_path, text).data
    assert (data.features, data.label, data.relative_time) == (NAMES, "no", True)
    assert (data.missing, data.domains["NO"].levels) == ({"NO": [-9, "off"]}, [False, True])
    assert data.where == {"country": "NO", "site": ["007", 2], "DTYPE": None, "ok": True}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("\tsubject: id", "a tab"),
        ("  subject:\tid", "a tab"),
        ("\xa0\xa0subject: id", "non-breaking"),
        ("  subject:\xa0id", "non-breaking"),
        ("  subject: id: 3", "not valid YAML"),
    ],
)
def test_a_config_that_is_not_yaml_names_its_file_line_and_cause(tmp_path, line, cause):
    with pytest.raises(InputError, match=rf"Line 3 of .*study\.yaml.* {cause}"):
        from_config(tmp_path, f"data:\n  time: day\n{line}\n")


def test_a_flag_sets_one_of_a_classs_init_args(tmp_path):
    config = tmp_path / "study.yaml"
    config.write_text("optimizer: {class_path: SGD, init_args: {lr: 0.1, momentum: 0.9}}")
    args = parse("fit", ["--config", str(config), "--optimizer.init_args.lr", "1e-3"])[1]
    assert _configured(args).get_params()["optimizer"]["init_args"] == {"lr": 1e-3, "momentum": 0.9}


@pytest.mark.parametrize("flag", ["--subjects", "--features", "--classes"])
def test_a_simulation_that_is_too_large_is_refused(flag, capsys):
    assert main(["simulate", flag, "1000000000"]) == 2
    assert "at most" in capsys.readouterr().err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("arguments", [["simulate"], ["simulate", "--out", "/dev/full"], ["-h"]])
def test_a_full_disk_gives_one_message(arguments):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "pfm_lightning", *arguments]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "No space left" in done.stderr
