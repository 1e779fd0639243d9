"""`PanelFlowModel`s that compute with the networks in training, so that a loss can use them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from pfm_lightning.model.network import NetworkStack
from pfm_lightning.paper.flow_model import PanelFlowModel

_MAPS = ("push", "pull_back", "log_prob", "covariance", "velocity")


class Window(nn.Module):
    """The `count` networks of a `stack` from number `first` on."""

    def __init__(self, stack: NetworkStack, first: int, count: int) -> None:
        super().__init__()
        self.stack, self.first, self.count = stack, first, count

    def __len__(self) -> int:
        return self.count

    def single(self, copy: int, inputs: Tensor) -> Tensor:
        return self.stack.single(self.first + copy, inputs)


class FoldModels:
    """Stands for the final model, but gives each part of a batch's `rows` to the model it is for.

    So a loss that is written for one model trains the validation model too, on its own subjects.
    """

    def __init__(self, models: Sequence[PanelFlowModel], rows: int) -> None:
        self._models, self._rows = models, rows

    def __getattr__(self, name: str) -> Any:
        return self._shared_out(name) if name in _MAPS else getattr(self._models[0], name)

    def _shared_out(self, name: str) -> Callable[..., Tensor]:
        def is_batch(value: Any) -> bool:
            return isinstance(value, Tensor) and value.shape[:1] == (self._rows,)

        def call(*arguments: Any, **options: Any) -> Tensor:
            models = self._models if any(map(is_batch, [*arguments, *options.values()])) else []

            def part(value: Any, place: int) -> Any:
                return value.chunk(len(models))[place] if is_batch(value) else value

            found = [
                getattr(model, name)(
                    *(part(value, place) for value in arguments),
                    **{key: part(value, place) for key, value in options.items()},
                )
                for place, model in enumerate(models or self._models[:1])
            ]
            return torch.cat(found)

        return call
