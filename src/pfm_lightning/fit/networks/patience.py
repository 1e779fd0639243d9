"""When a flow has trained for long enough."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Patience:
    """Training stops so many `steps` after held-out subjects last gained; with 0 it never does.

    Attributes:
        beat: Steps between two looks at those subjects.
        gain: The last one that counted, and `gained_at` its step.
    """

    steps: int
    beat: int
    gained_at: float = 0.0
    gain: float = 0.0

    def note(self, step: int, gain: float, least: float = 0.0) -> bool:
        """Whether `gain` counts, by passing the last one by more than `least`."""
        if counts := gain > self.gain + least:
            self.gained_at, self.gain = step, gain
        return counts

    def first_gain_by(self, step: int) -> None:
        """Give up sooner, unless there is a gain by then."""
        self.gained_at = min(step - self.steps, 0)

    def is_spent(self, step: int) -> bool:
        return 0 < self.steps <= step // self.beat * self.beat - self.gained_at

    def snapshot(self) -> Tensor:
        return torch.tensor([self.gained_at, self.gain], dtype=torch.float64)

    def restore(self, state: Tensor) -> None:
        self.gained_at, self.gain = state.tolist()
