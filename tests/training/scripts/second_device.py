"""Whole fits and their tasks on a pretended accelerator. It prints every mix-up of devices.

The device's tensors wrap real ones on the CPU, so unlike the meta device it can run to the end.
"""

import sys
import traceback
import warnings

import numpy as np
import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
torch.pretend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
torch.autograd.set_multithreading_enabled(False)
DEVICE, FAULTS = torch.device("pretend", 0), set()
MAKERS = "empty empty_strided zeros ones full arange linspace eye scalar_tensor rand randn"


def complain(what):
    ours = [frame for frame in traceback.extract_stack() if "pfm_lightning" in frame.filename]
    FAULTS.add(f"{what} at {ours[-1].filename}:{ours[-1].lineno}" if ours else what)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        made.host = inner
        return made

    def tolist(self):
        return self.host.tolist()

    def numpy(self, force=False):
        complain("NumPy reads a device tensor")
        return self.host.detach().numpy()

    def __deepcopy__(self, memo):
        twin = Remote(self.host.clone()).requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return memo.setdefault(id(self), twin)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return on_the_cpu(operation, args, kwargs or {})


def is_mixed(name, args, tensors):
    """As under CUDA, copies, indices and single numbers may come from the host."""
    if name.startswith(("index", "_index")) and isinstance(args[1], list | tuple):
        tensors = [args[0], *(each for each in args[2:3] if torch.is_tensor(each))]
    return name != "copy_" and any(type(each) is not Remote and each.dim() for each in tensors)


def on_the_cpu(operation, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
    if is_mixed(operation.overloadpacket.__name__, args, tensors):
        complain(f"{operation} mixes devices")
    inner, options = tree_map(lambda each: getattr(each, "host", each), (args, kwargs))
    target = options.get("device")
    result = operation(*inner, **options | ({} if target is None else {"device": "cpu"}))
    if target is not None and torch.device(target).type == "cpu":
        return result
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    changed = {id(getattr(t, "host", t)): t for t in tensors if operation._schema.is_mutable}

    def wrapped(each):
        return changed[id(each)] if id(each) in changed else Remote(each)

    return tree_map(lambda each: wrapped(each) if torch.is_tensor(each) else each, result)


def moved_in_place(module, move, recurse=True):
    """A parameter stays the same object as it moves, as it does under CUDA."""
    for child in module.children():
        child._apply(move)
    for weight in filter(torch.is_tensor, module._parameters.values()):
        there = move(weight.detach())
        if there.device != weight.device:
            there = torch.nn.Parameter(there, weight.requires_grad)
            weight.__class__, there.__class__ = type(there), type(weight)
            weight.__dict__, there.__dict__ = there.__dict__, weight.__dict__
            torch._C._swap_tensor_impl(weight, there)
    module._buffers |= {k: move(own) for k, own in module._buffers.items() if own is not None}
    return module


def copied(source, target, non_blocking=False):
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


torch.nn.Module._apply, library = moved_in_place, torch.library.Library("aten", "IMPL")
library.impl("_copy_from", copied, "PrivateUse1")
for packet in (getattr(torch.ops.aten, name) for name in MAKERS.split()):
    for maker in (getattr(packet, name) for name in packet.overloads() if "names" not in name):
        if any(argument.name == "device" for argument in maker._schema.arguments):
            library.impl(maker, lambda *a, op=maker, **k: on_the_cpu(op, a, k), "PrivateUse1")


def fit_and_ask(kind):
    from lightning.pytorch.accelerators import CPUAccelerator
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.strategies import SingleDeviceStrategy

    from benchmarks.known_truth.shapes import Shape
    from pfm_lightning import PanelFlow
    from pfm_lightning.simulation import Simulation

    SingleDeviceStrategy.root_device = property(lambda _: DEVICE)
    CPUAccelerator.setup_device = lambda *_: None
    table, roles = Shape("branches").table(60, 10_000), {}
    if kind == "wide":
        table = Simulation(20).table(12, 0)
    elif kind == "forecast":
        table = table.assign(age=table.id % 7, end=1.1, event=table.id % 3 == 0)
        roles = {"covariates": ["age"], "event_time": "end", "event": "event"}
    brief = {"gaussian.max_steps": 8, "flow.max_steps": 2, "kernel.max_steps": 2}
    brief |= {"data.validation_fraction": 0, "forecast.max_steps": 2 * (kind != "paper")}
    # With a callback, a flow is trained whatever the scores look like.
    brief |= {"trainer.callbacks": [LambdaCallback()], "trainer.limit_val_batches": 0}
    model = PanelFlow("paper" if kind == "paper" else "forecast", **brief, forecast={"patience": 0})
    model, few = model.fit(table, "id", "time", **roles).to(DEVICE), table[table.id < 3]
    assert kind != "forecast" or model.metrics["fit"]["flow"] == "mixture"
    answers = [model.bands(few, [0.5], draws=5)["mean"]]
    if kind != "wide":
        answers += [model.log_likelihood(few), model.sample(3, [0.5]).x1]
    if roles:
        answers += [
            model.risk(few, 0.5, [0.9]).risk,
            model.trajectory_classes(table, 2).curves([0.5])["mean"],
        ]
    assert all(np.isfinite(each).all() for each in answers)


warnings.simplefilter("ignore")
torch.zeros(2, device=DEVICE) + torch.ones(2)
assert FAULTS.pop().endswith("mixes devices")
for name in sys.argv[1:]:
    fit_and_ask(name)
print(*sorted(FAULTS), sep="\n", end="")
