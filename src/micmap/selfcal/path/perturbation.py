"""Escaping a compromise between right arrivals and wrong ones.

One microphone that mostly hears an echo, or one stretch of path on a wrong branch, can bend the
whole layout by 10 cm and still leave small residuals. Refitting without the suspect, and then
placing it afresh, finds the better minimum (an iterated local search).
"""

from __future__ import annotations

import numpy as np

from micmap.records import Array
from micmap.selfcal.path.bundle import Bundle, Fit, ranked, settle
from micmap.selfcal.path.placing import LOOSE, place_mics, place_path, resampled, thinned

SUSPECTS, STRETCHES = 2, 4  # Microphones and parts of the walk that are left out in turn.
WORTHWHILE = 0.9  # Of the cost; a trial that comes below this has found another minimum.


def perturbed(fit: Fit, rng: np.random.Generator) -> Fit | None:
    """A clearly better fit of the same problem, if leaving something out leads to one."""
    rows = thinned(fit.problem)
    start = best = settle(fit.problem.rows(rows), fit.state.rows(rows), 2 * fit.noise, 1.0)
    problem, everyone = start.problem, np.ones_like(fit.problem.live_mics)
    parts = np.arange(len(rows)) * STRETCHES // len(rows)
    for _ in range(3):
        before = best
        trials = [(np.arange(len(everyone)) != mic, parts >= 0) for mic in _suspects(best)]
        trials *= int(problem.mic_redundancy > 1)
        if not problem.is_overdetermined:
            trials += [(everyone, parts != part) for part in range(STRETCHES)]
        for mics, kept in trials:
            best = ranked([best, _without(best, mics, kept, rng)])[0][0]
        if not _improves(best, before):
            break
    if not _improves(best, start):
        return None
    noise = max(LOOSE, best.noise)
    state = place_path(fit.problem, resampled(best.state, problem, fit.problem), noise, rng)
    return settle(fit.problem, state, noise / 2)


def _suspects(fit: Fit) -> Array:
    """The microphones that lose most of their weight to the loss."""
    offered = fit.problem.weights.sum(axis=0)
    lost = (offered - fit.bundle.cost(fit.state)[2].sum(axis=0)) / (offered + 1e-12)
    return np.argsort(-lost)[:SUSPECTS]


def _improves(fit: Fit, earlier: Fit) -> bool:
    (better, _), costs = ranked([earlier, fit])
    return better is not earlier and costs[0] < WORTHWHILE * costs[1]


def _without(fit: Fit, mics: Array, rows: Array, rng: np.random.Generator) -> Fit:
    whole, noise = fit.problem, max(LOOSE, fit.noise)
    part = whole.only(mics).rows(rows)
    if not rows.any() or part.live_mics.sum() < mics[whole.live_mics].sum():
        return fit
    state = Bundle(part, noise).refine(place_path(part, fit.state.rows(rows), noise, rng), 10, 0.3)
    found = settle(part, state, noise / 2, 1.0)
    state = place_path(whole.only(mics), resampled(found.state, part, whole), noise, rng)
    state = place_mics(whole, state, ~mics, noise, rng)
    return settle(whole, state, max(2 * found.noise, noise / 2), 1.0)
