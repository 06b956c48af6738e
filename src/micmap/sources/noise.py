"""What is known of the timing noise: from the user, from the other events, and from an event's fit.

One event has few spare arrivals, so its own residuals say little. Its noise level is therefore
drawn towards that of the whole table, which counts as a few more spare arrivals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.records import Array
from micmap.sources.algebra import take
from micmap.sources.batch import Batch
from micmap.sources.layout import Layout

LEAST_NOISE = 1e-7  # Array radii: about what the slower solvers leave of exact data.
MOST_BORROWED = 8.0  # Spare arrivals. More would hide that some events are noisier than others.
GIVEN_WEIGHT = 100.0  # Spare arrivals that a level given by the user counts as.
RARE = 4.0  # Standard deviations beyond which an event's misfit is not blamed on chance.
NOISIER = 2.0  # Times the table's noise that one event may have without being ill-fitting.
GROSS_MISFIT = 0.25  # Array radii of RMS residual: too much for noise, unless the user says so.


class NoiseBelief(NamedTuple):
    """For each event, the variance of its best arrival, and the spare arrivals that this is worth.

    These are the two parameters of a scaled inverse chi-squared distribution.
    """

    variance: Array
    weight: Array

    @classmethod
    def given(cls, precisions: Array) -> NoiseBelief:
        """For weights that are true inverse variances."""
        return cls(1 / precisions, np.full(len(precisions), GIVEN_WEIGHT))

    @classmethod
    def pooled(cls, misfits: Array, spare: Array, precisions: Array) -> NoiseBelief:
        """From the fits of all events, leaving out those that fit far worse than most."""
        telling = (spare > 0) & np.isfinite(misfits)
        variance = 0.0
        if telling.any():
            costs, counts = (misfits * precisions)[telling], spare[telling]
            typical = np.median(costs / chi_squared(counts, 0.0))
            usual = costs <= typical * chi_squared(counts, RARE)
            variance = costs[usual].sum() / counts[usual].sum()
        others = spare[telling].sum() - np.where(telling, spare, 0)
        floored = np.maximum(variance / precisions, LEAST_NOISE**2)
        return cls(floored, np.minimum(others, MOST_BORROWED))

    def take(self, events: Array | slice) -> NoiseBelief:
        return NoiseBelief(take(self.variance, events), take(self.weight, events))

    def updated(self, misfits: Array, spare: Array) -> NoiseBelief:
        """After seeing each event's own fit."""
        weight = self.weight + spare
        total = self.weight * self.variance + np.where(spare > 0, misfits, 0)
        variance = np.where(weight > 0, total / np.maximum(weight, LEAST_NOISE), self.variance)
        return NoiseBelief(np.maximum(variance, LEAST_NOISE**2), weight)

    def surprise(self, extra_misfit: Array) -> Array:
        """The log of the odds against a fit that is worse by this much."""
        weight = np.maximum(self.weight, 1)
        return weight / 2 * np.log1p(np.maximum(extra_misfit, 0) / (weight * self.variance))


class NoiseLevel(NamedTuple):
    """`variances` scale the covariances, and are NaN where nothing at all tells the level."""

    belief: NoiseBelief
    variances: Array
    ill_fitting: Array


def estimate_noise(batch: Batch, layout: Layout, misfits: Array, given: bool) -> NoiseLevel:
    """An event that fits far worse than expected is marked, and gets its own, larger level."""
    spare = batch.spare
    if given:
        prior = NoiseBelief.given(batch.precisions)
    else:
        prior = NoiseBelief.pooled(misfits, spare, batch.precisions)
    belief = prior.updated(misfits, spare)
    limit = prior.variance * chi_squared(spare, RARE) * (1 if given else NOISIER**2)
    ill_fitting = (misfits > limit) & (prior.weight > 0)
    usual = prior.variance if given else np.where(belief.weight > 0, belief.variance, np.nan)
    variances = np.where(ill_fitting, misfits / np.maximum(spare, 1), usual)
    if not given:
        ill_fitting |= misfits > (GROSS_MISFIT * layout.radius) ** 2 * batch.weights.sum(axis=0)
    return NoiseLevel(belief, variances, ill_fitting)


def chi_squared(degrees: Array, deviations: float) -> Array:
    """The quantile that lies so many normal deviations out, by Wilson and Hilferty's cube root.

    It is within a few per cent, and spares importing `scipy.special`.
    """
    spread = 2 / (9 * np.maximum(degrees, 1))
    return np.maximum(degrees, 1) * (1 - spread + deviations * np.sqrt(spread)) ** 3
