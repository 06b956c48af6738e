"""Keeping the allocator from handing NumPy's temporary arrays back to the system at every step."""

from functools import cache

import numpy as np


@cache
def reuse_freed_memory() -> None:
    """glibc keeps up to twice the largest block that it has seen freed, and else pays page faults.

    That is a fifth of a solver's time. The block is never touched, and other allocators ignore it.
    """
    np.empty(2**24, np.uint8)
