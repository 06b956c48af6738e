"""One event's arrivals, where a fitted geometry says that they must be."""

from __future__ import annotations

import numpy as np

from micmap.audio.delays.direct_path import CLEAR, pick_near
from micmap.audio.delays.first_break import HEAD
from micmap.audio.delays.pickers import LEAD, first_breaks_from, row_of
from micmap.audio.delays.reader import Reader
from micmap.audio.delays.row import Row
from micmap.audio.delays.steering import FittedArray, loudest_delays
from micmap.audio.detect.sounds import Sound
from micmap.records import Array

AUDIBLE = 3.0  # Clarity that noise seldom reaches within a few centimetres of a prediction.
CONVINCING = 4.0  # ... and that it seldom reaches at five microphones, from any one place.


def correlation_near(
    reader: Reader, sound: Sound, expected: Array, trust: Array, tolerance: float
) -> Row:
    """The arrivals within `tolerance` seconds of the `expected` ones, where those are known."""
    known = np.isfinite(expected)
    offsets, speeds = reader.lines(sound.spans)
    times = (expected - offsets) / speeds
    onset = float(np.median(times[known]))
    delays = np.where(known, times - onset, 0)
    pieces = [reader.piece(span) for span in sound.spans]
    spectra = reader.spectra(pieces, LEAD + float(np.ptp(delays)) / 2)
    picks = pick_near(spectra, delays, trust * known, tolerance)
    picks = picks._replace(clarity=known * picks.clarity)
    return row_of(reader, sound.spans, onset, picks, AUDIBLE)


def first_breaks_near(reader: Reader, sound: Sound, expected: Array) -> Row:
    """The breaks in windows that are too short for an earlier knock or a later echo."""
    return first_breaks_from(reader, sound, expected - 4 * HEAD, 6 * HEAD)


def by_steering(reader: Reader, sound: Sound, array: FittedArray, max_delay: float) -> Row:
    """The arrivals near those of the place from which the sound most likely came."""
    offsets, speeds = reader.lines(sound.spans)
    # The fit has a reference clock of its own; any fitted microphone links the two.
    mic, clock = next((mic, clock) for mic, clock in enumerate(array.clocks) if clock)
    moment = clock.reference_time(offsets[mic] + speeds[mic] * sound.extent.start)
    readings = np.array([each.reading(moment) if each else np.nan for each in array.clocks])
    spectra = reader.spectra([reader.piece(span) for span in sound.spans], max_delay)
    times = loudest_delays(spectra, array, (readings - offsets) / speeds - moment) + moment
    trust = np.isfinite(times) * 1.0
    row = correlation_near(reader, sound, offsets + speeds * times, trust, array.tolerance)
    clear = np.sum(row.weights > (CONVINCING / CLEAR) ** 2)
    return row._replace(convincing=bool(clear > 4))
