"""Jobs that misbehave. They live in a module so that worker processes can import them."""

import os
import signal
import time

from micmap.batches.executing import execute


def troubled_execute(run):
    if run.name == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if run.name == "bug":
        raise ZeroDivisionError("first line\nsecond line")
    if run.name == "slow":
        time.sleep(600)
    print("a library that talks on standard output", flush=True)
    return execute(run)
