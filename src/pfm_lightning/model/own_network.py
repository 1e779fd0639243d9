"""A user's networks as a stack, and the check that a saved model gets the same ones back."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from pfm_lightning.config.networks import OwnNetwork, OwnNetworks
from pfm_lightning.errors import InputError
from pfm_lightning.model.network import NetworkStack

_PROBES = 3


@contextmanager
def global_seed(generator: torch.Generator, device: torch.device) -> Iterator[None]:
    """For code that draws from torch's global state, which is then put back."""
    devices = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices):
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        torch.default_generator.manual_seed(seed)
        for each in devices:
            torch.cuda.default_generators[each.index or 0].manual_seed(seed)
        yield


class OwnStack(NetworkStack):
    """Copies of a module from [..., inputs] to [..., outputs], each run by its own `forward`."""

    def __init__(self, copies: int, inputs: int, outputs: int, role: str, spec: OwnNetwork) -> None:
        super().__init__()
        self.inputs, self.outputs, self.role, self.spec = inputs, outputs, role, spec
        self.copies = nn.ModuleList(self._built(torch.Generator()) for _ in range(copies))

    def __len__(self) -> int:
        return len(self.copies)

    def _built(self, generator: torch.Generator) -> nn.Module:
        call = f"{self.spec.class_path}({self.inputs}, {self.outputs})"
        with torch.device("cpu"), global_seed(generator, torch.device("cpu")):
            try:
                module = self.spec.builder(self.inputs, self.outputs, **self.spec.init_args)
            except TypeError as error:
                raise InputError(f"Option '{self.role}': cannot call {call}: {error}.") from error
            if not isinstance(module, nn.Module) or not list(module.parameters()):
                raise InputError(f"Option '{self.role}': {call} is no torch module with weights.")
            with torch.no_grad():
                shape = tuple(module.eval()(torch.zeros(_PROBES, self.inputs)).shape)
        if shape != (_PROBES, self.outputs):
            raise InputError(
                f"Option '{self.role}': {call} must map shape {(_PROBES, self.inputs)} to "
                f"{(_PROBES, self.outputs)}, not to {shape}."
            )
        return module.train()

    @torch.no_grad()
    def initialise(self, generator: torch.Generator, as_correction: bool = False) -> None:
        for module in self.copies:
            module.load_state_dict(self._built(generator).state_dict())
            *_, last = (part for part in module.modules() if list(part.parameters(recurse=False)))
            if as_correction and isinstance(last, nn.Linear) and last.out_features == self.outputs:
                for tensor in last.parameters():
                    tensor.zero_()

    def forward(self, inputs: Tensor) -> Tensor:
        pairs = zip(self.copies, inputs, strict=True)
        return torch.stack([module(columns.T).T for module, columns in pairs])

    def single(self, copy: int, inputs: Tensor) -> Tensor:
        module = self.copies[copy]
        state = {
            name: tensor.to(inputs.dtype) if tensor.is_floating_point() else tensor
            for name, tensor in (*module.named_parameters(), *module.named_buffers())
        }
        training = module.training
        try:
            return torch.func.functional_call(module.eval(), state, inputs.T).T
        finally:
            module.train(training)

    def joined(self, others: Sequence[Self]) -> Self:
        stacked = copy.deepcopy(self)
        stacked.copies.extend(copy.deepcopy(module) for other in others for module in other.copies)
        return stacked

    def load_from(self, source: Self, start: int, only: Sequence[int] | None = None) -> None:
        for place in range(len(self)) if only is None else only:
            self.copies[place].load_state_dict(source.copies[start + place].state_dict())

    @torch.no_grad()
    def signature(self) -> Tensor:
        """The outputs at a few fixed inputs."""
        steps = torch.arange(self.inputs * _PROBES, device=next(self.parameters()).device)
        inputs = steps.double().cos().view(self.inputs, _PROBES)
        return torch.cat([self.single(k, inputs).flatten() for k in range(len(self))]).cpu()


def _own_stacks(model: nn.Module) -> dict[str, OwnStack]:
    return {name: part for name, part in model.named_modules() if isinstance(part, OwnStack)}


def describe_own(model: nn.Module) -> dict[str, Any]:
    """By role, what is stored about each of the user's networks in `model`."""
    return {
        stack.role: {
            "class_path": stack.spec.class_path,
            "init_args": {k: v for k, v in stack.spec.init_args.items() if _is_plain(v)},
            "signature": stack.signature().tolist(),
        }
        for stack in _own_stacks(model).values()
    }


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float)


def matched(stored: Mapping[str, Any], given: OwnNetworks) -> OwnNetworks:
    """The `given` networks, with the `stored` arguments where they come without any."""
    for role in stored.keys() - given.keys():
        raise InputError(
            f"This model has its own {role}, {stored[role]['class_path']}, and loading imports "
            f"nothing. Give that class as {role}= in Python, or as --{role} to a command."
        )
    for role in given.keys() - stored.keys():
        raise InputError(f"This model has no {role} of its own. Leave that option out.")
    return {
        role: replace(spec, init_args=spec.init_args or stored[role]["init_args"])
        for role, spec in given.items()
    }


def check_own(model: nn.Module, stored: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
    """Refuse a network that takes other weights, or computes something else with them."""
    for name, stack in _own_stacks(model).items():
        start, entry = f"{name}.", stored[stack.role]
        try:
            stack.load_state_dict(
                {k.removeprefix(start): v for k, v in tensors.items() if k.startswith(start)}
            )
            expected = torch.tensor(entry["signature"], dtype=torch.float64)
            same = torch.allclose(stack.signature(), expected, rtol=1e-4, atol=1e-6)
        except RuntimeError:
            same = False
        if not same:
            raise InputError(
                f"{stack.spec.class_path} is not the {stack.role} that this model was fitted with, "
                f"{entry['class_path']}. Give the same class, with the same arguments."
            )
