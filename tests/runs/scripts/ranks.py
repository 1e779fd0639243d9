"""Fits on DEVICES processes, and writes what each rank saw to FOLDER. Usage: FOLDER DEVICES."""

import sys
from pathlib import Path

import torch
from lightning.pytorch import Callback

from pfm_lightning import PanelFlow
from pfm_lightning.model.process.likelihood_fit import CorrelationFit
from pfm_lightning.simulation import Simulation
from pfm_lightning.training.kernel_data import latent_sample
from pfm_lightning.training.team import Team

folder, devices = Path(sys.argv[1]), int(sys.argv[2])


class Witness(Callback):
    def __init__(self):
        self.seen = {}

    def on_train_start(self, trainer, module):
        self.rank, stage = trainer.global_rank, module._name
        if hasattr(module, "network"):
            batch = [part[0] for part in module._batches.draw(*next(module._draws(150)))]
            self.seen[f"{stage} batch"] = batch
            # The gradient that one process would get from both ranks' batches together.
            joint = [
                torch.cat(list(module.all_gather(part).view(-1, *part.shape)), -1) for part in batch
            ]
            if stage == "kernel":
                halves = (
                    module.all_gather(batch[0]).view(-1, *batch[0].shape).unflatten(-1, (2, -1))
                )
                joint[0] = torch.cat(list(halves), -1).flatten(-2)
            expected = torch.autograd.grad(
                module._losses(*joint).sum(), module.network.parameters()
            )
            self.seen[f"{stage} joint gradient"] = torch.cat([g.flatten() for g in expected])
        else:
            ensemble, member = module._members[0]
            for name, team in ("gradient", module._team), ("joint gradient", Team()):
                fit = CorrelationFit(member.model.kernel, latent_sample(ensemble, member, team), {})
                self.seen[f"kernel {name}"] = fit.evaluate()[1]

    def on_before_optimizer_step(self, trainer, module, optimizer):
        gradient = torch.cat([weight.grad.flatten() for weight in module.network.parameters()])
        self.seen.setdefault(f"{module._name} gradient", gradient)

    def on_validation_end(self, trainer, module):
        # The first validation comes before any random batch, so its model is the same everywhere.
        self.seen.setdefault(
            "first metrics", {k: float(v) for k, v in trainer.callback_metrics.items()}
        )


# 9 validation subjects, which two ranks cannot share evenly.
table, test = (Simulation(2, "gamma", 2).table(n, seed) for n, seed in ((47, 0), (200, 1)))
for preset, steps in ("default", 10), ("paper", 150):
    witness = Witness()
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
