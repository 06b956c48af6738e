"""Channels of one file that hold the same signal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.errors import listing
from micmap.formats.decoding import blocks
from micmap.formats.text import Warn
from micmap.records import Recording

# The energy of two channels' difference over their own. Capsules 1 cm apart give about -13 dB.
TWIN_DIFFERENCE = 1e-3
CLEAR_DIFFERENCE = 2e-2  # Ends the reading. A lossy coder's quiet first frames stay below this.
BAND = (500, 3500)  # Hz. Below, real capsules agree too; above, AAC invents noise for each channel.
PROBE_FRAMES = 2048  # Enough to tell most channels apart without reading on.


def without_twins(recording: Recording, warn: Warn) -> Recording:
    """Drop channels that repeat another: phones often save one microphone as stereo."""
    twins = _twin_channels(recording) if recording.channels > 1 else {}
    if not twins:
        return recording
    keep = [k for k in range(recording.channels) if k not in twins]
    names = [recording.name] if len(keep) == 1 else [recording.mic_names[k] for k in keep]
    pairs = listing([f"{first + 1} and {second + 1}" for second, first in twins.items()])
    warn(f"{recording.path}: channels {pairs} are identical, and count as one microphone")
    return replace(recording, mic_names=names, fetch=lambda *span: recording.fetch(*span)[:, keep])


def _twin_channels(recording: Recording) -> dict[int, int]:
    """Each channel that repeats an earlier one, and that one. Silence is no repeat."""
    products = np.zeros((recording.channels, recording.channels))
    alike = np.triu(products == 0, 1)
    for block in blocks(recording, PROBE_FRAMES):
        suspects = np.flatnonzero((alike | alike.T).sum(axis=1))
        low, high = (round(edge * len(block) / recording.rate) for edge in BAND)
        slopes = np.diff(block.T[suspects], prepend=block.T[suspects, :1])  # So hum does not leak.
        spectra = np.fft.rfft(slopes)[:, low:high].astype(complex)
        products[np.ix_(suspects, suspects)] += (spectra @ spectra.conj().T).real / len(block)
        energy = products.diagonal()
        alike &= energy[:, None] + energy - 2 * products <= CLEAR_DIFFERENCE * energy
        if not alike.any():
            return {}
    energy = products.diagonal()
    alike &= energy[:, None] + energy - 2 * products < TWIN_DIFFERENCE * energy
    return {k: int(column.argmax()) for k, column in enumerate(alike.T) if column.any()}
