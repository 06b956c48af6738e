"""What a picker returns."""

from typing import NamedTuple

from micmap.records import Array


class Row(NamedTuple):
    """One event's part of `Arrivals`. `convincing` tells that enough microphones heard it."""

    times: Array
    weights: Array
    alternatives: Array
    direct_db: Array
    convincing: bool
    by_onsets: bool = False
