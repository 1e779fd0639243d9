"""Where a fit computes."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch

from pfm_lightning.parallel import flushes_denormals

_SMALL_CELLS = 100_000


def accelerator_for(trainer: Mapping[str, Any], cells: int) -> Any:
    """A small fit is quicker on a CPU. `auto` never takes Apple's MPS, which has no float64."""
    if (given := trainer.get("accelerator", "auto")) != "auto":
        return given
    worth_it = cells >= _SMALL_CELLS or str(trainer.get("devices", 1)) != "1"
    return "cuda" if worth_it and torch.cuda.is_available() else "cpu"


@contextmanager
def training_environment(cells: int) -> Iterator[None]:
    """Tune torch for a table of `cells`; afterwards all is as it was."""
    threads, flushed = torch.get_num_threads(), flushes_denormals()
    try:
        # On small matrices, threads spend longer waiting for each other than computing.
        torch.set_num_threads(1 if cells < _SMALL_CELLS else threads)
        # Adam's moments for idle units decay into denormal numbers, which are very slow.
        torch.set_flush_denormal(True)
        yield
    finally:
        torch.set_flush_denormal(flushed)
        torch.set_num_threads(threads)
