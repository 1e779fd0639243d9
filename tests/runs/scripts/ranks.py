"""Fits on DEVICES processes, and writes what each rank saw to FOLDER. Usage: FOLDER DEVICES."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

from pfm_lightning import PanelFlow
from pfm_lightning.fitting.batches import RecordBatch
from pfm_lightning.fitting.ranks import ProcessGroup
from pfm_lightning.fitting.steps.interface import Work
from pfm_lightning.simulation import Simulation

folder, devices = Path(sys.argv[1]), int(sys.argv[2])


class Witness(Callback):
    def __init__(self):
        self.seen = {}

    def on_train_batch_start(self, trainer, module, batch, index):
        self.rank, stage = trainer.global_rank, module.name
        if f"{stage} joint gradient" in self.seen:
            return
        if not isinstance(batch, RecordBatch):
            first = [
                part[0]
                for part in (module.examples if stage == "flow" else module.examples.of)(batch)
            ]
            self.seen[f"{stage} batch"] = first
            # The gradient that one process would get from both ranks' batches together.
            gathered = [module.all_gather(part).view(-1, *part.shape) for part in first]
            joint = [torch.cat(list(part), -1) for part in gathered]
            if stage == "kernel":
                joint[0] = torch.cat(list(gathered[0].unflatten(-1, (2, -1))), -1).flatten(-2)
            expected = torch.autograd.grad(module.losses(*joint).sum(), module.network.parameters())
            self.seen[f"{stage} joint gradient"] = torch.cat([g.flatten() for g in expected])
        elif stage == "flow" and "gaussian gradient" not in self.seen:
            (fit,), subjects = module.fits, batch.subjects[0].numpy()
            for name, group in ("gradient", module.group), ("joint gradient", ProcessGroup()):
                objective = Work(fit, fit.final, subjects, group).objective
                self.seen[f"gaussian {name}"] = objective.evaluate(objective.point())[1]

    def on_before_optimizer_step(self, trainer, module, optimizer):
        gradient = torch.cat([weight.grad.flatten() for weight in module.network.parameters()])
        self.seen.setdefault(f"{module.name} gradient", gradient)

    def on_validation_end(self, trainer, module):
        self.seen["metrics"] = {k: float(v) for k, v in trainer.callback_metrics.items()}


# 9 validation subjects, which two ranks cannot share evenly.
table, test = (Simulation(2, "gamma", 2).table(n, seed) for n, seed in ((47, 0), (200, 1)))
for preset, steps in ("default", 10), ("paper", 150):
    # Without a random batch, the model is the same on any number of processes.
    witness, unrandom = Witness(), Witness()
    brief = {"gaussian.max_steps": 8, "flow.max_steps": 0, "kernel.max_steps": 0}
    trainer = {"devices": devices, "callbacks": [unrandom]}
    PanelFlow(preset, trainer=trainer, **brief).fit(table, "id", "time", label="label")
    witness.seen["first metrics"] = {
        k: v for k, v in unrandom.seen["metrics"].items() if "val" in k
    }
    model = PanelFlow(
        preset,
        gaussian={"max_steps": 16},
        flow={"max_steps": 150, "check_every": 150, "patience": 0},
        kernel={"max_steps": steps},
        trainer={"devices": devices, "callbacks": [witness]},
    ).fit(table, "id", "time", label="label")
    state = model._fitted.model.state_dict().values()
    witness.seen["weights"] = torch.cat([tensor.flatten().double() for tensor in state])
    witness.seen["held out"] = float(model.log_likelihood(test).mean())
    torch.save(witness.seen, folder / f"{preset}-{witness.rank}-of-{devices}.pt")
