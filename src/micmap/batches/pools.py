"""Jobs spread over local workers or over a Dask cluster. Results come as they finish."""

from __future__ import annotations

import os
import queue
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from typing import Any

from micmap.batches.worker import Failure, Worker, call_once
from micmap.errors import InputError

CONNECT_TIME = 10  # s

Results = Generator[tuple[int, Any], None, None]
"""Each job's index, with its result or a `Failure`."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_this_machine(function: Callable[[Any], Any], jobs: Sequence[Any], count: int) -> Results:
    workers = [Worker() for _ in range(count)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def do(job: Any) -> Any:
        worker = idle.get()
        try:
            return worker.call(function, job)
        finally:
            idle.put(worker)

    threads = futures.ThreadPoolExecutor(count)
    try:
        pending = {threads.submit(do, job): index for index, job in enumerate(jobs)}
        for future in futures.as_completed(pending):
            yield pending[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.kill()
        threads.shutdown()
        for worker in workers:
            worker.close()


def on_cluster(function: Callable[[Any], Any], jobs: Sequence[Any], address: str) -> Results:
    """Each task starts a worker process of its own, so a crash takes down no Dask worker."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_TIME, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error})") from None
    with client:
        pending = {
            client.submit(call_once, function, job, pure=False): index
            for index, job in enumerate(jobs)
        }
        for future in distributed.as_completed(pending, loop=client.loop):
            try:
                answer = future.result()
            except Exception as error:  # A lost machine, or one without micmap.
                answer = Failure.of(error)
            yield pending[future], answer
