"""Measuring again along a fitted path.

Each microphone is read at the delay that the path predicts. The direct sound then stands still
while echoes smear, and what is left of its delay is found from the carrier, to a millimetre or two.
The reference is the signal if that is known, and else a beam of the other microphones.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from micmap.audio.band import SURVEY_RATE as RATE
from micmap.audio.moving.delays import Delays, direct_share, in_parts
from micmap.audio.moving.doppler import BLOCKS as FRAMES
from micmap.audio.moving.whitening import HOP, Whitened
from micmap.audio.parallel import parallel_map
from micmap.audio.stft import hann
from micmap.estimation.loss import MAD_TO_STD
from micmap.estimation.peaks import vertex
from micmap.records import Array, Progress, no_progress

STEP = HOP * FRAMES / RATE  # s between points; each hears the steps on both its sides.
FINE = 4  # Oversampling of a correlation, at which a parabola finds its peak.
TOLERANCE = 0.0003  # s from the prediction within which a peak counts: 10 cm.
FAINTEST = 3.6  # Noise deviations; a few points in a thousand pass this by chance.
SIZE = 2 * HOP * FINE
NEAR = np.arange(-round(TOLERANCE * RATE * FINE), round(TOLERANCE * RATE * FINE) + 1)
OMEGAS = (np.pi * np.arange(HOP + 1) / HOP).astype(np.float32)  # Radians a sample.


def along_path(
    heard: Whitened,
    played: Array | None,
    times: Array,
    predicted: Callable[[Array], Array],
    paths: Array,
    live: Array,
    progress: Progress = no_progress,
) -> tuple[Delays, Array]:
    """The delays at `times`, which are multiples of `STEP`, and each microphone's phase.

    `predicted` maps emission times to `(times, microphones)` delays. The lengths of the `paths` at
    `times` weight the beam, of which only the `live` microphones are part.
    """
    points = np.rint(times / STEP).astype(int)
    parts = [np.searchsorted(points, part) for part in in_parts(points)]
    gains = np.sqrt(direct_share(paths)) * live

    def aligned(part: Array) -> tuple[Array, Array]:
        frames = np.arange(FRAMES * (points[part[0]] - 1), FRAMES * (points[part[-1]] + 1))
        centres = HOP * frames + HOP // 2
        positions = centres[:, None] + RATE * predicted(centres / RATE)
        pairs = zip(heard.samples, positions.T, strict=True)
        return centres, np.stack([_spectra(samples, at) for samples, at in pairs])

    phases = np.ones(len(heard.samples), np.complex64)
    if played is None:
        phases = _common_phases([aligned(part)[1] for part in parts[:: len(parts) // 4 + 1]])

    def cross_spectra(part: Array) -> Array:
        centres, spectra = aligned(part)
        if played is not None:
            return _by_point(spectra * _spectra(played, centres).conj())
        nearest = np.clip(np.arange(len(centres)) - FRAMES // 2, 0, FRAMES * len(part) - 1)
        weights = (gains[part[nearest // FRAMES]] * phases.conj()).T.astype(np.complex64)
        beam = spectra * weights[..., None]
        return _by_point(spectra * (beam.sum(axis=0) - beam).conj())

    cross = np.concatenate(list(parallel_map(cross_spectra, parts, "Measuring again", progress)), 1)
    cross /= np.linalg.norm(cross, axis=2, keepdims=True) + 1e-12
    filters, turns = _matched_filters(cross.sum(axis=1))
    late, clarity = np.stack([_peaks(*pair) for pair in zip(cross, filters, strict=True)], axis=1)
    return Delays(times, predicted(times) + late.T, clarity.T), turns


def _spectra(samples: Array, centres: Array) -> Array:
    """`(frames, bins)` of frames centred between samples; silence outside the recording."""
    starts = np.rint(np.nan_to_num(centres)).astype(int) - HOP
    inside = (starts >= 0) & (starts <= len(samples) - 2 * HOP)
    frames = sliding_window_view(samples, 2 * HOP)[starts * inside]
    spectra = fft.rfft(frames * (np.sqrt(hann(2 * HOP)) * inside[:, None]))
    turns = np.nan_to_num(centres - HOP - starts).astype(np.float32)[:, None] * OMEGAS
    return spectra * (np.cos(turns) + 1j * np.sin(turns))


def _by_point(cross: Array) -> Array:
    """Frames summed under a triangle two steps wide."""
    steps = cross.reshape(len(cross), -1, FRAMES, cross.shape[-1])
    ramp = ((np.arange(FRAMES) + 0.5) / FRAMES).astype(np.complex64)
    return ramp @ steps[:, :-1] + ramp[::-1] @ steps[:, 1:]


def _common_phases(samples: list[Array]) -> Array:
    """The phase that each microphone adds to all sound: half a turn for an inverted one."""
    flat = [spectra.reshape(len(spectra), -1) for spectra in samples]
    covariance = np.sum([each @ each.conj().T for each in flat], axis=0)
    np.fill_diagonal(covariance, 0)
    return np.exp(1j * np.angle(np.linalg.eigh(covariance)[1][:, -1])).astype(np.complex64)


def _matched_filters(means: Array) -> tuple[Array, Array]:
    """From each microphone's mean cross spectrum, a filter for its direct sound, and its phase.

    The filter has what the loudspeaker does to the sound, which all microphones share. Of its own
    response, a microphone adds only a constant phase: the rest would take in its nearest echoes.
    """
    responses = fft.ifft(means, SIZE)[:, NEAR]
    best = np.abs(responses).argmax(axis=1)
    turns = np.angle(responses[np.arange(len(best)), best])
    centred = means * np.exp(1j * (np.outer(NEAR[best], OMEGAS) / FINE - turns[:, None]))
    shared = np.convolve(centred.sum(axis=0), np.hanning(17), "same")
    return (shared * np.exp(1j * turns[:, None])).conj().astype(np.complex64), turns


def _peaks(cross: Array, matched: Array) -> tuple[Array, Array]:
    """Of one microphone: how late each point's peak is, and how clear."""
    curves = fft.irfft(cross * matched, SIZE)
    noise = MAD_TO_STD * np.median(np.abs(curves[:, np.arange(-SIZE // 5, SIZE // 5, 2)]), axis=1)
    left, top, right = (curves[:, NEAR + step] for step in (-1, 0, 1))
    highest = np.arange(len(top)), top.argmax(axis=1)
    left, top, right = left[highest], top[highest], right[highest]
    found = (top > left) & (top >= right) & (top > FAINTEST * noise)
    late = (NEAR[highest[1]] + vertex(left, top, right)) / (RATE * FINE)
    return np.where(found, late, np.nan), found * top / (noise + 1e-12)
