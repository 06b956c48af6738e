"""Threads for work that NumPy, the FFT and the resampler do outside the interpreter's lock."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from micmap.records import Progress, no_progress

Item = TypeVar("Item")
Result = TypeVar("Result")

MAX_THREADS = 4  # More only wait for the lock, and each holds a block of audio.


def parallel_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    stage: str = "",
    progress: Progress = no_progress,
) -> Iterator[Result]:
    """Results in the order of `items`."""
    pool = ThreadPoolExecutor(min(MAX_THREADS, os.cpu_count() or 1))
    try:
        for done, result in enumerate(pool.map(function, items), 1):
            progress(stage, done, len(items))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)
