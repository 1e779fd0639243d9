"""The random choices of training. They depend on the seed and the step, and on nothing else."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from pfm_lightning.errors import InputError
from pfm_lightning.fit.networks.batches import STEPS_A_DRAW, Draw, Visits
from pfm_lightning.fit.ranks import ProcessGroup
from pfm_lightning.fit.samplers import SampleVisits, Stream, seeded


@dataclass
class Feed:
    """The batches of any step. Every process draws the whole of one, and takes its share.

    Attributes:
        visits: How many an example has, and `dimensions` how many normals.
        size: Examples in a batch, for each stream and over all processes.
        length: The stage's steps.
        assemble: From each stream's draw and its first step, the batch of each of its steps.
        accumulated: Batches a step.
        steps_at_once: The most that are assembled together.
    """

    streams: Sequence[Stream]
    sample: SampleVisits
    visits: int
    dimensions: int
    size: int
    length: int
    assemble: Callable[[list[Draw], int], Iterable[Any]]
    group: ProcessGroup
    accumulated: int = 1
    steps_at_once: int = STEPS_A_DRAW
    _drawn: tuple[int, list[Draw]] = field(default=(-1, []), init=False)
    _ready: dict[int, tuple[Any, ...]] = field(default_factory=dict, init=False)

    def batches(self, step: int) -> tuple[Any, ...]:
        """This process's `accumulated` batches."""
        # A trainer's min_steps can take a stage past its length.
        step %= self.length
        if step not in self._ready:
            first = step // STEPS_A_DRAW * STEPS_A_DRAW
            if self._drawn[0] != first:
                self._drawn = first, [self._draw(stream, first) for stream in self.streams]
            start = (step - first) // self.steps_at_once * self.steps_at_once
            steps, shares = slice(start, start + self.steps_at_once), self._shares
            each = (
                self.assemble(
                    [Draw(*(x[steps, share::shares] for x in d)) for d in self._drawn[1]], step
                )
                for share in range(self.group.rank, shares, self.group.size)
            )
            self._ready = dict(enumerate(zip(*each, strict=True), first + start))
        return self._ready[step]

    @property
    def _shares(self) -> int:
        return self.group.size * self.accumulated

    def _draw(self, stream: Stream, first: int) -> Draw:
        (subjects, key), name = stream, self.sample.__name__
        steps = min(STEPS_A_DRAW, self.length - first)
        shape = steps, -(-self.size // self.group.size) * self._shares
        generator, total = seeded(*key, first), shape[0] * shape[1]
        parts = [torch.as_tensor(part) for part in self.sample(subjects, total, generator)]
        if [part.shape for part in parts] != [(total,)] * (1 + self.visits):
            raise InputError(f"{name} must return {1 + self.visits} tensors of length size.")
        visits = torch.stack(parts[1:])
        subject = subjects.located(parts[0], visits, name).view(shape)
        noise = torch.randn((steps, self.dimensions, shape[1]), generator=generator).mT
        u = torch.rand((*shape, 1), generator=generator)
        version = torch.randint(2**16, shape, generator=generator)
        drawn = subject, visits.T.unflatten(0, shape), version, noise, u
        # In order of time, so that a coupling can keep to visits of about one time.
        times = subjects.panel.times[subjects.panel.offsets[subject] + drawn[1][..., 0].numpy()]
        rows = torch.from_numpy(times.argsort(1) + shape[1] * np.arange(steps)[:, None]).flatten()
        ordered = (each.flatten(0, 1).index_select(0, rows).view(each.shape) for each in drawn)
        return Draw._make([*ordered, torch.ones_like(u)])


def dealt(visits: Sequence[Visits], stream: Stream, dimensions: int) -> tuple[Draw, torch.Tensor]:
    """One network's part of a batch that was drawn for none, and the rows that it came from.

    The rows that the network may train on are repeated up to the batch's size.
    """
    batch, places = visits[0].to("cpu"), torch.from_numpy(stream.subjects.places)
    usable, size = torch.isin(batch.subject, places).nonzero()[:, 0], len(batch.subject)
    rows = usable[torch.arange(size) * len(usable) // size] if len(usable) else torch.arange(size)
    subject = batch.subject[rows] if len(usable) else places[:1].expand(size)
    numbers = torch.stack([each.visit.cpu()[rows] for each in visits], 1) * bool(len(usable))
    noise = batch.noise
    if noise.shape[1] != dimensions:
        noise = torch.randn(size, dimensions, generator=seeded(int(batch.u[0] * 2**24)))
    parts = subject, numbers, rows, noise, batch.u, batch.weight[rows] * bool(len(usable))
    return Draw(*(part[None] for part in parts)), rows
