"""Faults of `locate`'s input that show only across many events: wrong clocks, a wrong position."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from micmap.errors import listing
from micmap.geometry import distances
from micmap.records import Array, Calibration, Locations

FEWEST_EVENTS = 4  # Fewer may all be spoilt by echoes.
MOST_STRAYS = 0.3  # Of the microphones; when more disagree, the rest may be the wrong ones.
GROSS_MISFIT = 0.02  # Array sizes of path; wind and a hand-held survey stay below it.


def typical_misfit(found: Locations) -> float:
    """An arrival's error in metres of path, in the median event; 0 if no event can tell."""
    spare = found.used.sum(axis=1) - found.positions.shape[1] - 1
    squares = np.nansum(np.where(found.used, found.residuals, 0) ** 2, axis=1)
    errors = np.sqrt(squares[spare > 0] / spare[spare > 0])
    return float(found.speed_of_sound * np.median(errors)) if len(errors) else 0.0


def misplacements(fit: Calibration, given: Array) -> Iterator[str]:
    """Where its anchors contradict the sound, a fit lets the microphones move."""
    moves = np.nan_to_num(np.linalg.norm(fit.mic_positions[:, : given.shape[1]] - given, axis=1))
    if moves.max() > GROSS_MISFIT * np.nanmax(distances(given, given)):
        yield (
            f"the sounds put {fit.mic_names[moves.argmax()]} {moves.max():.2g} m from its given "
            "position; check the positions, their names and unit, and the speed of sound"
        )


def remarks(found: Locations, times: Array) -> Iterator[str]:
    size = np.nanmax(distances(found.mic_positions, found.mic_positions))
    least = found.positions.shape[1] + 2  # So many arrivals can agree by chance.
    heard = np.isfinite(times) & np.isfinite(found.mic_positions[:, 0])
    agreeing = found.used & (np.abs(found.residuals) * found.speed_of_sound < GROSS_MISFIT * size)
    sound = agreeing.sum(axis=1) > least
    telling = heard.sum(axis=1) > least + 1
    chances, lost = heard[sound].sum(axis=0), (heard & ~found.used)[sound].sum(axis=0)
    strays = np.flatnonzero((lost >= FEWEST_EVENTS) & (lost > chances / 2))
    many_strays = len(strays) > MOST_STRAYS * heard.any(axis=0).sum()
    if many_strays or np.sum(telling & ~sound) > telling.sum() / 2:
        yield (
            "in most events the arrivals agree on no position; check the clocks, the speed of "
            "sound, and the units and names in both tables"
        )
    elif len(strays):
        yield (
            f"{listing([found.mic_names[k] for k in strays])}: rejected in most events; "
            "check the position, the clock and the line of sight"
        )
