"""Nested state as one flat dictionary of tensors, which is all that a checkpoint holds."""

from torch import Tensor

State = dict[str, Tensor]


def prefixed(prefix: str, state: State) -> State:
    """`state` as one section of a larger one."""
    return {f"{prefix}.{name}": tensor for name, tensor in state.items()}


def section(prefix: str, state: State) -> State:
    """The inverse of `prefixed`."""
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in state.items() if name.startswith(start)}
