"""A first table of delays for a moving sound, with no geometry to guide it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from micmap.audio.moving.doppler import STEP, Search, block_spectra, correlate, hides_doppler
from micmap.audio.moving.tracks import Peaks, find_peaks, follow_earliest
from micmap.audio.moving.whitening import Whitened
from micmap.audio.parallel import parallel_map
from micmap.records import Array, Progress, no_progress

# 54 ms is 18 m of path either way; a brisk walk with a swinging arm reaches 1.9 m/s.
FROM_SIGNAL = Search(max_lag=864, speed=1.9)
CLEAR = 8.0  # The clarity at which noise moves a peak as much as everything else does.
SHADOW = 2.0  # Times weaker than usual; a sound this weak has come a millimetre or two round.
POINTS_AT_ONCE = 64  # Bounds the memory, however long the walk.


class Delays(NamedTuple):
    """The sound of `times[k]` reached each microphone `delays[k]` later, on the common timeline.

    `clarity` is a peak's height over the noise's RMS. A gap has a NaN delay and no clarity.
    """

    times: Array
    delays: Array
    clarity: Array

    def weights(self, paths: Array | None = None, doubts: Array | float = 0.0) -> Array:
        """Relative inverse variances, up to 1.

        A sound that goes round an obstacle comes late, and the later, the weaker. Given the lengths
        of the `paths`, one that is much weaker than they explain therefore counts for little.
        `doubts` are further variances, beside that of a clear peak.
        """
        variances = 1 + doubts + (CLEAR / np.maximum(self.clarity, 1e-6)) ** 2
        if paths is not None:
            levels = self._levels(paths)
            variances += (self._usual(levels, 0.75) / levels / SHADOW) ** 4
        return np.isfinite(self.delays) / variances

    def hidden(self, paths: Array, live: Array) -> Array:
        """A mask of the microphones that even at their best are in a shadow, beside the others."""
        best = self._usual(self._levels(paths), 0.95)
        return live & (best * SHADOW * 1.1 < np.median(best[live]))

    def _levels(self, paths: Array) -> Array:
        """The direct sound's power over the noise's, less what its path explains; smoothed."""
        squares = np.pad(np.maximum(self.clarity, CLEAR / 3) ** 2, ((2, 2), (0, 0)), "edge")
        return sliding_window_view(squares, 5, axis=0).mean(axis=-1) / direct_share(paths)

    def _usual(self, levels: Array, quantile: float) -> Array:
        sounding = self.clarity.any(axis=1)
        return np.quantile(levels[sounding | ~sounding.any()], quantile, axis=0)


def direct_share(paths: Array) -> Array:
    """Of the power that a microphone hears in an ordinary room, at so many metres."""
    return 1 / (1 + paths**2)


def from_signal(
    heard: Whitened, played: Array, points: Array, walks: Array, progress: Progress = no_progress
) -> Delays:
    """Each microphone against the whitened signal, as it was `played` on the same timeline."""

    def peaks_of(part: Array) -> Array:
        reference = block_spectra(played, part, FROM_SIGNAL, widened=False)
        resting = hides_doppler(played, part, FROM_SIGNAL)
        spectra = (block_spectra(each, part, FROM_SIGNAL, widened=True) for each in heard.samples)
        maps = (correlate(reference, each, FROM_SIGNAL, resting) for each in spectra)
        peaks = np.stack([find_peaks(each, FROM_SIGNAL, earliest=True) for each in maps], axis=1)
        peaks[1, :, resting] = np.nan
        return peaks

    found = parallel_map(peaks_of, in_parts(points), "Following the signal", progress)
    peaks = np.concatenate(list(found), axis=2)
    runs = [follow_earliest(Peaks(*peaks[:, :, walks == walk])) for walk in np.unique(walks)]
    direct = Peaks(*np.concatenate(runs, axis=2))
    return Delays((points + 0.5) * STEP, direct.delays.T, np.sqrt(2 * direct.power.T))


def in_parts(points: Array) -> list[Array]:
    """Runs of consecutive points, few enough to be held at once."""
    runs = np.split(points, np.flatnonzero(np.diff(points) != 1) + 1)
    return [part for run in runs for part in np.array_split(run, -(-len(run) // POINTS_AT_ONCE))]
