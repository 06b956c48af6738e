"""A process that does jobs one at a time, so that a crash loses only the job at hand.

`multiprocessing` would not do: one dead worker breaks its whole pool, and it runs the user's
script again in every child. Here both ends are in this file, joined by the child's pipes.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from micmap.errors import InputError

# The runs fill the cores between them; and sums in a fixed order give the same digits anywhere.
ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
# Ctrl-C reaches the whole process group; the parent alone acts on it, and ends its workers.
START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN);"
    "from micmap.batches.worker import serve; serve()"
)


class Failure(NamedTuple):
    """Stands in for the result of a job that raised or crashed."""

    message: str

    @classmethod
    def of(cls, error: Exception) -> Failure:
        cause = " ".join(str(error).splitlines())
        expected = isinstance(error, InputError | OSError)
        return cls(cause if expected else f"{type(error).__name__}: {cause}")


class Worker:
    """Starts its process when first needed, and again after a crash."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def call(self, function: Callable[[Any], Any], job: Any) -> Any:
        process = self._process = self._process or subprocess.Popen(
            [sys.executable, "-P", "-c", START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        assert process.stdin and process.stdout
        try:
            process.stdin.write(pickle.dumps((function, job)))
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=5)  # Let it finish dying, to learn of what.
            self.close()
            return Failure(f"the worker process died ({_cause_of_death(process.returncode)})")

    def kill(self) -> None:
        """Interrupt `call` from another thread."""
        if process := self._process:
            process.kill()

    def close(self) -> None:
        self.kill()
        if self._process:
            self._process.communicate()
        self._process = None


def call_once(function: Callable[[Any], Any], job: Any) -> Any:
    worker = Worker()
    try:
        return worker.call(function, job)
    finally:
        worker.close()


def serve() -> None:
    """The child's end."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not mix with the answers.
    with suppress(EOFError, BrokenPipeError), answers:
        while True:
            function, job = pickle.load(sys.stdin.buffer)
            try:
                answer = function(job)
            except Exception as error:
                if not isinstance(error, InputError | OSError | MemoryError):
                    traceback.print_exc()  # A bug, which someone will want to report.
                answer = Failure.of(error)
            pickle.dump(answer, answers)
            answers.flush()


def _cause_of_death(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    return "killed; out of memory?" if status == -signal.SIGKILL else f"signal {-status}"
