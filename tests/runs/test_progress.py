from types import SimpleNamespace

import pytest

from pfm_lightning.runs import progress
from pfm_lightning.runs.termination import EXIT_CODE, Termination


def test_checkpoints_are_spaced_in_time_but_a_stop_always_saves(monkeypatch, tmp_path):
    saved, clock = [], SimpleNamespace(now=100)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress, "save_checkpoint", lambda _, when: saved.append(when))
    trainer = SimpleNamespace(is_global_zero=True, should_stop=False)
    stage = SimpleNamespace(snapshot=lambda: clock.now, device="cpu", block_ended=True, step=1)
    stage.group = SimpleNamespace(total=lambda own: own)
    checkpoints = progress.Checkpoints(tmp_path / "flow.checkpoint", Termination())
    checkpoints.on_fit_start(trainer, stage)
    for clock.now in range(101, 108):
        checkpoints.on_train_batch_end(trainer, stage)
    assert saved == [100, 103, 106]

    checkpoints.termination.requested = True
    with pytest.raises(SystemExit, match=str(EXIT_CODE)):
        checkpoints.on_train_batch_end(trainer, stage)
    assert saved[-1] == 107
