"""All microphones on one coarse timeline, whitened once and kept for every pass."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from micmap.audio.band import SURVEY_RATE as RATE
from micmap.audio.band import Band
from micmap.audio.parallel import parallel_map
from micmap.audio.resampling import on_reference
from micmap.audio.stft import overlap_add, power, stft
from micmap.clocks import Clock
from micmap.records import Array, Progress, Recording, no_progress

WINDOW, HOP = 480, 160  # samples
BLOCK, MARGIN = 800 * HOP, 24 * HOP  # Samples whitened at once, and read on either side.
BAND = (150.0, 400.0, 7200.0, 7600.0)  # Hz; the weight rises, holds and falls between these.
MEMORY = 0.85  # Of a frame's power, in the next frame's level: about as a room decays.
NOISE_MARGIN = 10.0  # Times a bin's lowest fifth; cells that weak are left weak.


@dataclass(frozen=True, eq=False)
class Whitened:
    """`samples` is `(microphones, count)` at 16 kHz, from time 0 of a common timeline.

    `clocks` tell each microphone's reading on that timeline. Whitened sound has little dynamic
    range, so a byte a sample is enough.
    """

    samples: Array
    clocks: list[Clock]
    mic_names: list[str]

    @property
    def duration(self) -> float:
        return self.samples.shape[1] / RATE


def whiten(
    recordings: Sequence[Recording],
    clocks: Sequence[Clock],
    seconds: float,
    band: Band,
    progress: Progress = no_progress,
) -> Whitened:
    count = round(seconds * RATE)
    channels = [each.channels for each in recordings]
    rows = np.r_[0, np.cumsum(channels)]
    samples = np.zeros((rows[-1], count), np.int8)

    def fill(job: tuple[int, int]) -> None:
        device, at = job
        size = min(BLOCK, count - at)
        audio = on_reference(
            recordings[device], clocks[device], at - MARGIN, size + 2 * MARGIN, RATE
        )
        for row, channel in enumerate(audio.T, rows[device]):
            samples[row, at : at + size] = _whitened(channel, band)[MARGIN : MARGIN + size]

    jobs = [(device, at) for device in range(len(recordings)) for at in range(0, count, BLOCK)]
    list(parallel_map(fill, jobs, "Whitening", progress))
    names = [name for each in recordings for name in each.mic_names]
    each_mic = [clock for clock, n in zip(clocks, channels, strict=True) for _ in range(n)]
    return Whitened(samples, each_mic, names)


def _whitened(signal: Array, band: Band) -> Array:
    """Each cell over the level of its recent past, which favours onsets over reverberation."""
    spectra = stft(np.ascontiguousarray(signal)[None], WINDOW, HOP)
    level = power(spectra[0])
    sounding = level[::4][level[::4].any(axis=1)]
    if not len(sounding):
        return np.zeros(len(signal))
    floor = NOISE_MARGIN * np.sort(sounding, axis=0)[len(sounding) // 5] + 1e-8 * sounding.mean()
    for step in (1, 2, 4, 8):
        level[step:] += MEMORY**step * level[:-step]
    frequencies = np.fft.rfftfreq(WINDOW, 1 / RATE)
    wanted = (frequencies >= band.low) & (frequencies <= band.high)
    gains = (wanted * np.interp(frequencies, BAND, [0, 1, 1, 0])).astype(np.float32)
    spectra *= gains / np.sqrt((1 - MEMORY) * level + floor + 1e-30)
    # The gain puts steady noise at about a tenth of a byte's range.
    return np.clip(np.rint(300 * overlap_add(spectra, WINDOW, HOP)[0]), -127, 127)
