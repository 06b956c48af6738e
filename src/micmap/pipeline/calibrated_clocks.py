"""Whether a calibration's clocks still apply to the recordings at hand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from micmap.audio.devices import gather
from micmap.audio.front_end import CLOCK_SLACK
from micmap.audio.survey import Survey
from micmap.clocks import Clock, clocks_of
from micmap.geometry import diameter
from micmap.pipeline.listening import Listening
from micmap.records import Calibration, Progress, Recording

SAME_LENGTH = 1e-3  # s; a file as long as the calibrated one is taken to be that file.


def with_calibrated_clocks(listening: Listening, calibration: Calibration) -> Listening:
    """Warns, and changes nothing, if the devices were restarted."""
    surveys, opened = listening.surveys, listening.opened
    stored = [clocks_of(calibration).get(each.recording.name) for each in surveys]
    if are_calibrated(calibration, [each.recording for each in surveys]) or _started_together(
        surveys, listening.clocks, calibration
    ):
        return replace(listening, exact_clocks=stored)
    text = "the devices were restarted after the calibration, so its clocks do not apply"
    opened.warn("clocks-restarted", opened.label, f"{opened.label}: {text}")
    return listening


def are_calibrated(calibration: Calibration, recordings: Sequence[Recording]) -> bool:
    """Whether these are, by their lengths, the very recordings that the calibration was made of."""
    lengths = {device.name: device.duration for device in calibration.devices}
    return all(
        abs(each.duration - lengths.get(each.name, np.inf)) < SAME_LENGTH for each in recordings
    )


def calibrated_clocks_apply(
    calibration: Calibration, recordings: Sequence[Recording], progress: Progress
) -> bool:
    """Whether these are the calibrated recordings, or at least started when those did."""
    clocks = clocks_of(calibration)
    recordings = [each for each in recordings if each.name in clocks]
    if len(recordings) < 2 or are_calibrated(calibration, recordings):
        return True
    found = gather(recordings, max_delay=_max_delay(calibration), progress=progress)
    return _started_together(found.surveys, found.clocks, calibration)


def _started_together(
    surveys: Sequence[Survey], aligned: Sequence[Clock | None], calibration: Calibration
) -> bool:
    """Whether the clocks that the sounds give agree with stored ones; False if they give none."""
    stored = map(clocks_of(calibration).get, [each.recording.name for each in surveys])
    pairs = [(new, old) for new, old in zip(aligned, stored, strict=True) if new and old]
    if len(pairs) < 2:
        return False
    middle, (new_first, old_first) = surveys[0].recording.duration / 2, pairs[0]
    gaps = [
        new.against(new_first).reading(middle) - old.against(old_first).reading(middle)
        for new, old in pairs
    ]
    return bool(np.abs(gaps).max() < _max_delay(calibration) + CLOCK_SLACK)


def _max_delay(calibration: Calibration) -> float:
    return diameter(calibration.mic_positions) / calibration.speed_of_sound
