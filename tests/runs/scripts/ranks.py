"""Fits on DEVICES processes, and writes what each rank saw to FOLDER. Usage: FOLDER DEVICES.

All that needs two processes, but no launcher of its own, is here, so that they start only once.
"""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

from pfm_lightning import PanelFlow
from pfm_lightning.cli.main import main
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.work import Work
from pfm_lightning.simulation import Simulation
from pfm_lightning.stages.stage import group_of

folder, devices = Path(sys.argv[1]), int(sys.argv[2])


class Witness(Callback):
    def __init__(self):
        self.seen = {}

    def on_fit_start(self, trainer, module):
        self.rank, (fit,) = trainer.global_rank, module.stage.fits
        for name, group in ("gradient", group_of(trainer)), ("joint gradient", ProcessGroup()):
            subjects = fit.training(fit.final)
            objective = Work(fit, fit.final, subjects, group).objective_of(subjects)
            self.seen.setdefault(f"gaussian {name}", objective.evaluate(objective.point())[1])

    def on_train_batch_start(self, trainer, module, batch, index):
        stage = module.stage
        if f"{stage.name} batch" in self.seen:
            return
        self.seen[f"{stage.name} batch"] = (batch if stage.name == "flow" else batch.first).u
        # The gradient that one process would get from both ranks' batches together.
        (whole,) = stage.feed(trainer.datamodule, ProcessGroup(), 1).batches(0)
        expected = torch.autograd.grad(module.loss(whole), stage.network.parameters())
        self.seen[f"{stage.name} joint gradient"] = torch.cat([g.flatten() for g in expected])

    def on_before_optimizer_step(self, trainer, module, optimizer):
        weights = module.stage.network.parameters()
        gradient = torch.cat([weight.grad.flatten() for weight in weights])
        self.seen.setdefault(f"{module.stage.name} gradient", gradient)

    def on_validation_end(self, trainer, module):
        found = {k: float(v) for k, v in trainer.callback_metrics.items() if "val" in k}
        self.seen.setdefault("first metrics", found)


# 9 validation subjects, which two ranks cannot share evenly.
table, test = (Simulation(2, "gamma", 2).table(n, seed) for n, seed in ((47, 0), (200, 1)))
for preset, steps in ("default", 10), ("paper", 150):
    witness = Witness()
    model = PanelFlow(
        preset,
        gaussian={"max_steps": 16},
        flow={"max_steps": 150, "batch_size": 512, "check_every": 50, "patience": 0},
        kernel={"max_steps": steps},
        trainer={"devices": devices, "callbacks": [witness]},
    ).fit(table, "id", "time", label="label")
    state = model._fitted.model.state_dict().values()
    witness.seen["weights"] = torch.cat([tensor.flatten().double() for tensor in state])
    witness.seen["held out"] = float(model.log_likelihood(test).mean())
    torch.save(witness.seen, folder / f"{preset}-{witness.rank}-of-{devices}.pt")

for name in ("branches", "gaussian")[devices == 1 :]:
    model = PanelFlow(forecast={"max_steps": 20, "patience": 0}, trainer={"devices": devices})
    record = model.fit(folder / f"{name}.csv", "id", "time").metrics["fit"]
    torch.save(record, folder / f"{name}-{witness.rank}-of-{devices}.pt")

command = ["crossval", "--data.simulate", "{subjects: 15, features: 1, classes: 2}", "--folds=3"]
command += ["--gaussian.max_steps=2", "--flow.max_steps=20", "--flow.patience=0"]
assert main([*command, f"--trainer.devices={devices}", f"--out={folder}/folds-{devices}"]) == 0
