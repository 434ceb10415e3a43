"""Running the cases of a study on several processes, with one thread each."""

import multiprocessing
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch

T = TypeVar("T")


def in_parallel(work: Callable[[int], T], numbers: Iterable[int], jobs: int) -> Iterable[T]:
    """Yield `work` of each of the `numbers`, in order."""
    torch.set_num_threads(1)
    if jobs == 1:
        yield from map(work, numbers)
        return
    with multiprocessing.get_context("spawn").Pool(jobs, torch.set_num_threads, (1,)) as pool:
        yield from pool.imap(work, numbers, chunksize=2)
