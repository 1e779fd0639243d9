"""Modules whose tensors get their sizes from the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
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


class Arrays(nn.Module):
    """NumPy arrays that are saved with a model: whichever it is given, or loads."""

    def hold(self, arrays: Mapping[str, np.ndarray], device: torch.device) -> None:
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(np.ascontiguousarray(array), device=device))

    def read(self) -> dict[str, np.ndarray]:
        return {name: buffer.cpu().numpy() for name, buffer in self.named_buffers()}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        self._buffers.clear()
        for name in (name for name in state if name.startswith(prefix)):
            self.register_buffer(name.removeprefix(prefix), torch.empty_like(state[name]))
        super()._load_from_state_dict(state, prefix, *rest)
