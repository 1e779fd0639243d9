"""Independent batches on several cores."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from pfm_lightning.console import tracked

# More threads would only wait for Python's lock, and fewer batches are done before it pays.
_MOST_THREADS, _FEWEST_BATCHES = 8, 4

Item = TypeVar("Item")
Result = TypeVar("Result")


def flushes_denormals() -> bool:
    """Whether this thread rounds the tiniest numbers to zero."""
    return bool(torch.tensor(1e-40) * 1 == 0)


def each_of(
    batches: Iterable[Item], compute: Callable[[Item], Result], title: str, device: torch.device
) -> Iterator[Result]:
    """The results in order, with progress under `title`.

    On a CPU each of torch's threads takes whole batches, since they gain little by sharing one.
    """
    items = list(batches)
    shared = device.type == "cpu" and torch.get_num_threads() > 1 and len(items) >= _FEWEST_BATCHES
    return tracked(_threaded(items, compute) if shared else map(compute, items), title, len(items))


def added_up(parts: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """The batches' tensors added up place by place, without holding all batches at once."""
    return list(reduce(lambda a, b: [x + y for x, y in zip(a, b, strict=True)], parts))


def _threaded(items: list[Item], compute: Callable[[Item], Result]) -> Iterator[Result]:
    threads = torch.get_num_threads()
    gradients = torch.is_grad_enabled()
    flushed = flushes_denormals()

    def prepare() -> None:
        torch.set_num_threads(1)
        torch.set_grad_enabled(gradients)
        torch.set_flush_denormal(flushed)

    workers = min(threads, _MOST_THREADS)
    pool = ThreadPoolExecutor(workers, initializer=prepare)
    # Only a few results wait at a time, which bounds the memory.
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(compute, item))
            if len(waiting) > 2 * workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
