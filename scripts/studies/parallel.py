"""Running the cases of a study on several processes, with one thread each."""

import multiprocessing
from collections.abc import Callable, Iterable
from typing import TypeVar

import torch

C, T = TypeVar("C"), TypeVar("T")


def in_parallel(work: Callable[[C], T], cases: Iterable[C], jobs: int) -> Iterable[T]:
    """Yield `work` of each of the `cases`, in order."""
    torch.set_num_threads(1)
    if jobs == 1:
        yield from map(work, cases)
        return
    with multiprocessing.get_context("spawn").Pool(jobs, torch.set_num_threads, (1,)) as pool:
        yield from pool.imap(work, cases, chunksize=2)
