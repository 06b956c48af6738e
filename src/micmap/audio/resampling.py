"""Reading a device at another rate, or on another clock."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import soxr
from scipy import fft

from micmap.clocks import PPM, Clock
from micmap.records import Array, Recording

SAMPLES_PER_BLOCK = 2**20  # Over all channels: a few megabytes, whatever the file's length.
FOR_ANALYSIS = "MQ"  # soxr's 16-bit filter: as flat as its 20-bit one, and up to five times faster.
GUARD = 2048  # Frames read beyond a block, for the filters to settle in.


def stream(recording: Recording, rate: float) -> Iterator[Array]:
    """The whole recording at `rate`, as consecutive `(frames, channels)` blocks."""
    size = SAMPLES_PER_BLOCK // min(recording.channels, 8)
    resampler = soxr.ResampleStream(recording.rate, rate, recording.channels, quality=FOR_ANALYSIS)
    for start in range(0, recording.frames, size):
        block = recording.read(start, min(start + size, recording.frames))
        if rate != recording.rate:
            last = start + size >= recording.frames
            block = resampler.resample_chunk(np.ascontiguousarray(block), last=last)
        yield block


def excerpt(
    recording: Recording,
    clock: Clock,
    start: float,
    count: int,
    rate: float,
    quality: str = FOR_ANALYSIS,
) -> tuple[Array, float]:
    """`count` frames at `rate` on the reference clock, from reference time `start`.

    Reading begins on a whole sample, so this also returns what the device's clock read at the
    first frame. The clock's jumps inside the excerpt are not followed.
    """
    clock = clock.around(start + count / rate / 2)
    true_rate = recording.rate * clock.speed
    first = round(float(clock.reading(start)) * recording.rate)
    samples = recording.read(first, first + math.ceil((count + 1) * true_rate / rate))
    if true_rate != rate:
        samples = soxr.resample(samples, true_rate, rate, quality)
    return samples[:count], first / recording.rate


def _chord(clock: Clock, start: float, end: float) -> Clock:
    """The straight clock that this one is between two of its jumps or bends."""
    middle, slope = (start + end) / 2, np.diff(clock.wandered([start, end]))[0] / (end - start)
    offset = clock.reading(middle) - (clock.speed + slope) * middle
    return Clock(float(offset), float(clock.drift_ppm + slope / PPM))


def on_reference(recording: Recording, clock: Clock, first: int, count: int, rate: float) -> Array:
    """Frames `first` to `first + count` of the reference clock at `rate`, between samples too."""
    bends = sorted({round(at * rate) for at, _ in clock.jumps + clock.wander})
    edges = [first, *(frame for frame in bends if first < frame < first + count), first + count]
    parts = []
    for begin, end in pairwise(edges):
        local = _chord(clock, begin / rate, end / rate)
        size = fft.next_fast_len(end - begin + 2 * GUARD, real=True)
        start = (begin - GUARD) / rate
        samples, origin = excerpt(recording, local, start, size, rate, "HQ")
        late = local.reference_time(origin) - start
        delay = np.exp(-2j * np.pi * late * np.fft.rfftfreq(size, 1 / rate)).astype(np.complex64)
        shifted = fft.irfft(fft.rfft(samples, axis=0) * delay[:, None], size, axis=0)
        parts.append(shifted[GUARD : GUARD + end - begin])
    return np.concatenate(parts)
