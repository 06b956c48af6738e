"""The errors that a user should expect of a fit.

The linearised covariance is right for independent errors. In real rooms, sounds from one part of
the room share theirs, and so do the microphones of one device. A jackknife shows that: the fit is
repeated without each part of the room in turn, and moves further than independent errors explain.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from micmap.geometry import distances
from micmap.records import Array
from micmap.selfcal.bundle import Bundle, gauss_newton_step
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.model import State
from micmap.selfcal.outliers import HEAVY_TAILS, Fit, polish

LEFT_OUT = 1 / 3  # Of the sounds; smaller parts miss errors that change slowly across the room.
REFITS = 12  # Overlapping parts; with fewer, the jackknife's own scatter shows.
HEAVIEST_PART = 4.0  # Times the variance; the most that losing one part is taken to add.
BY_CHANCE = 1.5  # Times the noise variance; what the refits may show of a flawless table.
ABSORBED = 1.75  # Times what the refits show; errors that all parts share move none of them.


def expected_errors(fit: Fit, guided: Array | None = None) -> Linearised:
    """The fit's covariance, in square metres, from all that its residuals reveal.

    `guided` marks arrivals that were picked where a geometry expected them, and so prove nothing.
    """
    if guided is not None and (guided & fit.used).any():
        rest = Fit(fit.problem, fit.state, fit.used & ~guided, fit.noise)
        # Without them the noise is judged afresh; an event that then drops out keeps the rest.
        if rest.places_as(fit) and (unguided := polish(rest.kept, fit.state, fit.noise, rest.used)):
            fit = unguided if unguided.places_as(fit) else replace(rest, noise=unguided.noise)
    weights = fit.robust_weights / fit.repeats
    linear = fit.linearised if fit.repeats.max() == 1 else Linearised(fit.kept, fit.state, weights)
    # Repeats from one spot hide their common error from the residuals.
    distinct = (fit.used / fit.repeats).sum() / fit.used.sum()
    hidden = distinct * fit.kept.redundancy / max(fit.redundancy, 1)
    variance = fit.noise**2 * max(hidden, 1)

    flawless = fit.tails < HEAVY_TAILS and not np.any(fit.problem.detours)
    moves, shown = _jackknife(fit, linear, weights, flawless)
    shown /= BY_CHANCE if flawless else 1
    # The share that independent errors leave unexplained, squared so that chance adds little.
    excess = ABSORBED * max(1 - variance / shown, 0) ** 2
    variance *= max(fit.tails, 1)
    # A source is placed by its own arrivals, so repeats do not discount them.
    factor = np.c_[np.sqrt(variance) * linear.factor, np.sqrt(excess) * moves]
    return fit.linearised.with_errors(factor, max(variance, shown))


def _jackknife(fit: Fit, linear: Linearised, weights: Array, flawless: bool) -> tuple[Array, float]:
    """The refits' moves, as columns of a covariance factor, and the noise variance they imply."""
    problem, live, count = fit.kept, fit.kept.live_mics, fit.used.sum()

    def spread_of(each: Linearised) -> float:
        return float((each.mic_factor()[live] ** 2).sum())

    kept, priors = np.array(_parts(fit))[..., None], Bundle(problem, fit.loss).priors
    moves, spreads = [], []
    for batch in np.array_split(kept, min(count // 2000 + 1, len(kept))):  # Bounds the memory.
        states, damping = State.stack([fit.state] * len(batch)), np.full(len(batch), 1e-6)
        for _ in range(4):
            before, residuals = states.mics, problem.residuals(states)
            robust = fit.loss.cauchy.weights(residuals, problem.weights) * batch / fit.repeats
            states = gauss_newton_step(problem, states, residuals, robust, priors, damping)
            # The variance leaves out a common shift, which the prior on positions keeps making.
            step, so_far = (np.var(before - x, axis=1).sum() for x in (states.mics, fit.state.mics))
            if flawless and step < so_far / 16:  # With heavy tails, the weights go on shifting.
                break
        moves += [_shared(states.take(k)) - _shared(fit.state) for k in range(len(batch))]
        spreads += [spread_of(Linearised(problem, fit.state, weights * each)) for each in batch]
    columns, expected = np.nan_to_num(np.transpose(moves)), np.array(spreads) - spread_of(linear)
    seen = (linear.with_errors(columns, 0.0).mic_factor()[live] ** 2).sum(axis=(0, 1))
    # The median shrugs off a refit that went astray; such ratios have a mean 1.3 times as large.
    shown = 1.3 * float(np.median(seen / np.maximum(expected, 1e-30)))
    # A part that the geometry hangs on moves it far, whatever the errors.
    tamed = np.minimum(HEAVIEST_PART * spread_of(linear) / np.maximum(expected, 1e-30), 1)
    return columns * np.sqrt(tamed * (1 / LEFT_OUT - 1) / len(kept)), max(shown, 1e-30)


def _shared(state: State) -> Array:
    """The unknowns in the order of `Problem.free_map`."""
    return np.r_[state.mics.T.ravel(), state.clocks.T.ravel(), state.speed_scale]


def _parts(fit: Fit) -> list[Array]:
    """Masks that each lack the events around one of a few spots, which lie far apart."""
    live = np.flatnonzero(fit.kept.live_events)
    paths = fit.paths[live][:, fit.kept.live_mics]
    patterns = paths - paths.mean(axis=1, keepdims=True)  # Unlike distant sources, these are firm.
    apart = [distances(patterns.mean(axis=0)[None], patterns)[0]]
    for _ in range(REFITS):
        apart.append(distances(patterns[[np.min(apart, axis=0).argmax()]], patterns)[0])
    nearest = live[np.argsort(apart[1:], axis=1)[:, : math.ceil(LEFT_OUT * len(live))]]
    return [~np.isin(np.arange(fit.problem.shape[0]), events) for events in nearest]
