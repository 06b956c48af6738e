"""What the audio tells of shadows: a direct sound that is weaker than its path explains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.estimation.loss import masked_quantile
from micmap.records import Array
from micmap.selfcal.model import Problem, State

DEEPEST = 8.0  # dB; a weaker sound must still be able to place its source.


def levels_at_one_metre(problem: Problem, direct_db: Array, paths: Array) -> tuple[Array, Array]:
    """The direct sounds' levels with the spreading taken out, and a mask of the known ones."""
    known = problem.heard & np.isfinite(direct_db)
    return np.where(known, direct_db, 0) + 20 * np.log10(paths), known


def shade_db(problem: Problem, state: State) -> Array:
    """By how much each direct sound falls short, beside the sound's and the microphone's others."""
    if problem.direct_db is None:
        return np.zeros(problem.shape)
    levels, known = levels_at_one_metre(problem, problem.direct_db, state.separations()[1])
    for axis in (1, 0, 1, 0):  # Not the median, as a microphone may be hidden from most sounds.
        levels = levels - np.expand_dims(masked_quantile(levels, known, 0.75, axis), axis)
    return -levels * known


def shaded(problem: Problem, state: State) -> Problem:
    """With less weight on weak sounds: a detour grows about as the power that it costs."""
    losses = 10 ** (np.clip(shade_db(problem, state), 0, DEEPEST) / 10)
    weights = problem.weights / losses**2
    return replace(problem, weights=weights / np.median(weights[problem.heard]))
