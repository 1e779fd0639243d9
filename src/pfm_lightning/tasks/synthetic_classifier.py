"""PFM-Synthe: for each subject, a classifier trained on synthetic subjects with its schedule."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from pfm_lightning.arrays import Floats, Ints
from pfm_lightning.console import tracked
from pfm_lightning.data.panel import Panel
from pfm_lightning.errors import InputError
from pfm_lightning.model.network import StackedMLP
from pfm_lightning.model.observation.interface import intervals
from pfm_lightning.tasks.batches import Batch
from pfm_lightning.tasks.classification import posterior
from pfm_lightning.tasks.fitted import Fitted
from pfm_lightning.tasks.randomness import SharedRandomness

SUBJECTS_A_CLASS = 2000
MAX_CELLS = 1000
_HIDDEN = (30, 30, 30)
_STEPS, _CHECK_EVERY, _BATCH_SIZE, _LEARNING_RATE = 300, 20, 128, 5e-3
_BATCH_NUMBERS = 4_000_000


def training_sets(fitted: Fitted, batch: Batch, seed: int) -> tuple[Tensor, Tensor]:
    """Synthetic inputs [n, F·K, J·p] with the classes in turn, and the real ones [n, 1, J·p]."""
    classes, observation = [], fitted.observation
    for label in range(fitted.classes):
        visits = batch.schedule(fitted, label)
        random = SharedRandomness(visits, (seed, label))
        drawn = fitted.law.draw_roughly(visits, SUBJECTS_A_CLASS, random)
        if intervals(observation, batch.values).any():
            # Whole numbers are compared as whole numbers.
            drawn = observation.encode(observation.decode(drawn), 0.5)[0]
        classes.append(drawn.transpose(1, 2).flatten(2))
    seen = fitted.tensor(~np.isnan(batch.values)).flatten(1)[:, None]
    inputs = torch.stack(classes, dim=2).flatten(1, 2) * seen
    real = observation.encode(batch.values[:, :, None], 0.5)[0].transpose(1, 2).flatten(2) * seen
    # Visits are so correlated that a network would not find their small differences unaided.
    centre = inputs.mean(1, keepdim=True)
    inputs, real = inputs - centre, real - centre
    ridge = 1e-6 * torch.eye(inputs.shape[2], dtype=inputs.dtype, device=inputs.device)
    root = torch.linalg.cholesky_ex(inputs.mT @ inputs / inputs.shape[1] + ridge).L.mT
    inputs, real = (
        torch.linalg.solve_triangular(root, x, upper=True, left=False) for x in (inputs, real)
    )
    return inputs.float().contiguous(), real.float()


def train_and_score(inputs: Tensor, real: Tensor, classes: int, seed: int) -> Tensor:
    """[n, K] logits of `real`, each from its network's best step on a held-back fifth."""
    subjects, rows, width = inputs.shape
    generator = torch.Generator().manual_seed(seed)
    template = StackedMLP(1, [width, *_HIDDEN, classes], "relu")
    template.initialise(generator)
    network = template.joined([template] * (subjects - 1)).to(inputs.device)
    optimiser = torch.optim.AdamW(
        network.parameters(), _LEARNING_RATE, weight_decay=0.1, fused=True
    )
    labels = (torch.arange(rows, device=inputs.device) % classes).expand(subjects, -1)
    split = rows * 4 // 5
    picks = torch.randint(split, (_STEPS, _BATCH_SIZE), generator=generator).to(inputs.device)
    logits, best = real.new_zeros(subjects, classes), real.new_full((subjects,), torch.inf)

    def losses(chosen: Tensor | slice) -> Tensor:
        outputs = network(inputs[:, chosen].mT)
        return cross_entropy(outputs, labels[:, chosen], reduction="none").mean(1)

    for step, chosen in enumerate(picks, start=1):
        with torch.enable_grad():
            optimiser.zero_grad()
            losses(chosen).sum().backward()
        optimiser.step()
        if step % _CHECK_EVERY == 0:
            held_back = losses(slice(split, None))
            logits = torch.where((held_back < best)[:, None], network(real.mT)[..., 0], logits)
            best = torch.minimum(best, held_back)
    return logits


@torch.no_grad()
def synthetic_probabilities(
    fitted: Fitted, panel: Panel, priors: Floats | None, seed: int
) -> Floats:
    """[n, K] PFM-Synthe. The priors default to the training frequencies."""
    classes, features = fitted.classes, panel.values.shape[1]
    panel = panel.keep_visits(panel.measured)
    counts, scores = panel.counts, np.zeros((len(panel), classes))
    if counts.max(initial=0) * features > MAX_CELLS:
        raise InputError(
            f"Subject '{panel.ids[counts.argmax()]}' has {counts.max() * features} values, and the "
            f"synthetic method takes at most {MAX_CELLS}. Use the method 'bayes'."
        )
    groups: list[Ints] = []
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        size = max(1, _BATCH_NUMBERS // (SUBJECTS_A_CLASS * classes * count * features))
        groups += np.split(members, range(size, len(members), size))
    for group in tracked(groups, "Classifiers"):
        examples = training_sets(fitted, Batch.of(panel, group), seed)
        scores[group] = train_and_score(*examples, classes, seed).cpu().numpy()
    return posterior(scores, fitted.log_priors(panel, priors))
