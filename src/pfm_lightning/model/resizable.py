"""Modules whose tensors get their sizes from the data."""

from typing import Any

import torch
from torch import nn


class Resizable(nn.Module):
    """Its own buffers and parameters take the sizes of what is loaded."""

    def start_empty(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        for name, old in [
            *self.named_buffers(recurse=False),
            *self.named_parameters(recurse=False),
        ]:
            if prefix + name in state and (shape := state[prefix + name].shape) != old.shape:
                fresh = old.new_empty(shape)
                setattr(self, name, nn.Parameter(fresh) if isinstance(old, nn.Parameter) else fresh)
        super()._load_from_state_dict(state, prefix, *rest)
