"""Skewed errors: most arrivals are precise, and some are late by anything from millimetres up.

A symmetric loss splits the difference with the small delays. Here the distribution of the errors is
learned from the table: a Gaussian core, and a ladder of ever wider late and early components. The
fit is its posterior mean by expectation propagation, which judges each arrival
by what all the others predict, so that a narrow core cannot come from overfitting.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from micmap.geometry import directions
from micmap.records import Array
from micmap.selfcal.bundle import Bundle, gauss_newton_step
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.late.shade import shade_db
from micmap.selfcal.outliers import GATE, HEAVY_TAILS, Fit

ROUNDS = 20  # Each goes half way, as whole steps oscillate.
TRIAL_ROUNDS = 8  # A core that is going to narrow has begun to by then.
LADDER = 2.5  # From one component's mean to the next. Each is half as wide as its mean.
PRIOR_COUNTS = (5.0, 1.0, 0.03)  # Arrivals granted to the core, a late and an early component.
NEIGHBOURS = 0.15  # One less the cosine of the angle within which arrivals share their fate.


@dataclass
class Mixture:
    """The errors' distribution. `effects` are the log odds of delay that each sign adds: a weak
    direct sound, and late neighbours at the same microphone or in the same event."""

    core: float  # m
    means: Array  # In cores: 0, the late components, then the early ones.
    shares: Array
    effects: Array

    def learn(
        self, errors: Array, variances: Array, precisions: Array, signs: Array
    ) -> tuple[Array, Array, Array]:
        """One step of EM, on leave-one-out errors whose predictions have these variances.

        Returns each arrival's chance of being late, and the slope and curvature of its cost.
        """
        late, means = self.means > 0, self.core * self.means[:, None]
        own = self.core**2 / precisions
        totals = variances + own + (means / 2) ** 2
        pulls = (errors - means) / totals
        priors = self.shares[:, None] * np.where(late[:, None], np.exp(self.effects @ signs), 1)
        priors /= priors.sum(axis=0)
        chances = priors * np.exp(-np.minimum(pulls**2 * totals, 600) / 2) / np.sqrt(totals)
        chances /= chances.sum(axis=0)

        counts = np.select([self.means == 0, late], PRIOR_COUNTS[:2], PRIOR_COUNTS[2])
        self.shares *= (chances.sum(axis=1) + counts) / (
            priors.sum(axis=1) + counts.sum() * self.shares
        )
        self.shares /= self.shares.sum()
        seen = chances[0] * own / totals[0]
        excess = seen @ (pulls[0] ** 2 * totals[0] - 1) / (seen @ (own / totals[0]) + 3)
        self.core *= float(np.clip(1 + excess, 0.5, 2)) ** 0.25
        found, expected = chances[late].sum(axis=0), priors[late].sum(axis=0)
        information = (signs * expected * (1 - expected)) @ signs.T + 2 * np.eye(len(signs))
        self.effects += np.linalg.solve(information, signs @ (found - expected) - 2 * self.effects)

        slopes, plain = (chances * pulls).sum(axis=0), (chances / totals).sum(axis=0)
        curvatures = plain - (chances * pulls**2).sum(axis=0) + slopes**2
        return found, slopes, np.maximum(curvatures, plain / 4)


def with_skew(fit: Fit) -> Fit:
    """The fit under the learned distribution, if that has a core which the plain fit blurred."""
    if fit.tails < HEAVY_TAILS:
        return fit
    # Detours only give the start, since each arrival can now have one of its own size.
    problem, state = fit.placed.without_detours(), fit.state
    heard, unit = problem.heard, fit.noise**2
    rungs = 3 * LADDER ** np.arange(np.log(6 * problem.spread / fit.noise) // np.log(LADDER) + 2)
    shares = np.r_[0.8, np.repeat([0.17, 0.03], len(rungs)) / len(rungs)]
    weakness, nearby = np.clip(shade_db(fit.placed, state) / 3, -1, 2), _Neighbours(fit)
    first_core = 0.9 * fit.noise
    mixture = Mixture(first_core, np.r_[0, rungs, -rungs], shares, np.zeros(3))

    # Each arrival stands in the fit as a Gaussian, with this weight and this expected error.
    weights, shifts, late = (
        np.maximum(fit.robust_weights, 1e-6) * heard,
        fit.problem.detours * heard,
        0.0 * heard,
    )
    precisions, priors = problem.weights[heard], Bundle(problem, fit.loss).priors
    for turn in range(ROUNDS):
        if turn == TRIAL_ROUNDS and mixture.core > first_core:
            return fit
        fitted, residuals = (
            Linearised(problem, state, weights).fitted_variances(),
            problem.residuals(state),
        )
        room = np.maximum(1 - weights * fitted, 1e-6)
        errors = (shifts + (residuals - shifts) / room)[heard]
        variances = np.minimum(unit * fitted / room, problem.spread**2)[heard]
        for _ in range(3):
            signs = np.array([sign[heard] for sign in (weakness, *nearby.means(late))])
            signs -= signs.mean(axis=1, keepdims=True)
            late[heard], slopes, curvatures = mixture.learn(errors, variances, precisions, signs)
        new = curvatures / np.maximum(1 - curvatures * variances, 1e-9)
        new = np.minimum(new, precisions / mixture.core**2)
        moments = unit * new * (errors - slopes * (variances + 1 / new)) + (weights * shifts)[heard]
        shifts[heard] = moments / (weights[heard] + unit * new)
        weights[heard] = (weights[heard] + unit * new) / 2
        linear = (residuals - shifts)[None], weights[None], priors, np.array([1e-6])
        state = gauss_newton_step(problem, state.take(None), *linear).take(0)

    misses = np.abs(fit.problem.residuals(state)) * np.sqrt(fit.problem.weights)
    skewed = replace(fit, state=state, used=heard & (misses < GATE * fit.noise))
    return skewed if skewed.places_as(fit) else fit


class _Neighbours:
    """Arrivals from nearly the same direction, at the same microphone or of the same event."""

    def __init__(self, fit: Fit) -> None:
        cosines = fit.linearised.own[:, :3].swapaxes(1, 2) @ directions(32).T
        bumps = np.exp((cosines - 1) / NEIGHBOURS)
        self.heard = fit.placed.heard
        self.bumps = self.heard[..., None] * bumps / np.linalg.norm(bumps, axis=2, keepdims=True)
        self.counts = [1 + self._sums(1.0 * self.heard, axis) for axis in (0, 1)]

    def _sums(self, values: Array, axis: int) -> Array:
        pooled = np.einsum("nmb,nm->" + ("mb", "nb")[axis], self.bumps, values)
        return np.einsum("nmb," + ("mb", "nb")[axis] + "->nm", self.bumps, pooled) - values

    def means(self, values: Array) -> list[Array]:
        """How far the others' values lie above the usual, scaled to lie from about 0 to 2."""
        above = self.heard * (values - values[self.heard].mean())
        return [3 * self._sums(above, axis) / self.counts[axis] for axis in (0, 1)]
