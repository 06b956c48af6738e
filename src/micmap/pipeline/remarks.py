"""Faults of a device that show only when its audio and the fitted geometry are seen together."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from micmap.audio.clocks import clocks_of
from micmap.audio.front_end import Hearing
from micmap.formats.names import listing
from micmap.records import Array, Calibration

SHORTEST_LAPSE = 5  # Events; echoes spoil fewer in a row.
STRAY_MATCH = 4  # Missed events that one chance agreement inside a lapse makes up for.


def remarks(result: Calibration, hearing: Hearing) -> Iterator[str]:
    if hearing.inverted:
        yield f"{listing(hearing.inverted)}: inverted polarity, which has been allowed for"
    clocks = clocks_of(result)
    for each in hearing.listener.devices.surveys:
        recording = each.recording
        if recording.name not in clocks:
            continue
        start, end = clocks[recording.name].span(recording.duration)
        rows = np.flatnonzero((result.emission_times > start) & (result.emission_times < end))
        rows = rows[np.argsort(result.emission_times[rows])]
        columns = [result.mic_names.index(name) for name in recording.mic_names]
        first, last = _longest_lapse(result.used[rows][:, columns].sum(axis=1) == 0)
        if last - first >= SHORTEST_LAPSE:
            since, until = result.emission_times[rows[[first, last - 1]]]
            yield (
                f"{recording.name}: disagrees with the others from {since:.0f} s to {until:.0f} s. "
                "It may have been paused, covered or moved; its position and clock hold only "
                "outside that time"
            )


def _longest_lapse(missed: Array) -> tuple[int, int]:
    """The run of events with the greatest excess of missed ones."""
    total = np.r_[0, np.cumsum(np.where(missed, 1, -STRAY_MATCH))]
    last = int(np.argmax(total - np.minimum.accumulate(total)))
    return int(np.argmin(total[: last + 1])), last
