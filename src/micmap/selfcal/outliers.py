"""From a rough solution to a finished fit: the noise level, the inliers and the outliers."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from micmap.estimation.loss import noise_scale
from micmap.geometry import diameter, principal_axes
from micmap.records import Array
from micmap.selfcal.bundle import Loss, refine
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.evidence import CHANCE_WIDTH, NOISE_FLOOR, local_loss, settle, weigh
from micmap.selfcal.model import SOURCE_UNKNOWNS, Problem, State

GATE = 4.0  # Standard deviations beyond which chance is not believed; heavy tails make 3 too eager.
HEAVY_TAILS = 1.1  # `Fit.tails`; Gaussian errors stay below this.
SAME_SPOT = 0.015  # Spreads; events whose delays agree this well, or within noise, are one spot.


@dataclass(frozen=True, eq=False)
class Fit:
    """A finished solution. `problem` has every arrival; `used` marks those that were kept."""

    problem: Problem
    state: State
    used: Array
    noise: float  # m, for an arrival of weight 1

    @cached_property
    def kept(self) -> Problem:
        return self.problem.only(self.used)

    @cached_property
    def placed(self) -> Problem:
        """Every arrival between the points that have a position, outliers too."""
        return self.problem.only(self.kept.live_events[:, None] & self.kept.live_mics)

    @cached_property
    def residuals(self) -> Array:
        return self.problem.residuals(self.state)

    @cached_property
    def paths(self) -> Array:
        return self.state.separations()[1]

    @cached_property
    def loss(self) -> Loss:
        return local_loss(self.kept, self.state, self.noise)._replace(early=1.0)

    @cached_property
    def robust_weights(self) -> Array:
        return self.loss.cauchy.weights(self.residuals, self.kept.weights)

    @cached_property
    def linearised(self) -> Linearised:
        return Linearised(self.kept, self.state, self.robust_weights)

    @cached_property
    def evidence(self) -> float:
        return weigh(self.placed, self.state).evidence

    @cached_property
    def overall_evidence(self) -> float:
        """With the points that were left out counted as outliers."""
        return weigh(self.problem, self.state).evidence

    def places_as(self, other: Fit) -> bool:
        """Whether it places every microphone and event that the other does."""
        mics, events = self.kept.live_mics, self.kept.live_events
        return bool(mics[other.kept.live_mics].all() and events[other.kept.live_events].all())

    def or_better(self, other: Fit | None) -> Fit:
        return other if other and other.overall_evidence > self.overall_evidence else self

    @cached_property
    def diameter(self) -> float:
        return max(diameter(self.state.mics[self.kept.live_mics]), 1e-9)

    @cached_property
    def axes(self) -> Array:
        """The layout's principal axes as rows. The last, its shortest, is a room's vertical."""
        placed = self.state.part(self.kept.live_events, self.kept.live_mics)
        return principal_axes(np.r_[placed.mics, placed.sources])[2]

    @cached_property
    def spots(self) -> Array:
        """For each event, the first event that came from the same place."""
        paths, spread = self.paths[:, self.kept.live_mics], self.problem.spread
        patterns = (paths - paths.mean(axis=1, keepdims=True)) / math.sqrt(paths.shape[1])
        near = max(SAME_SPOT * spread, min(2 * self.noise, 0.1 * spread))
        spots, leaders = np.arange(len(paths)), list[int]()
        for event in np.flatnonzero(self.kept.live_events):
            apart = ((patterns[leaders] - patterns[event]) ** 2).sum(axis=1)
            if leaders and apart.min() < near**2:
                spots[event] = leaders[apart.argmin()]
            else:  # Forgetting the oldest keeps this linear; such a table has spots to spare.
                leaders = [*leaders[-255:], int(event)]
        return spots

    @cached_property
    def spot_count(self) -> int:
        return len(set(self.spots[self.kept.live_events]))

    @cached_property
    def repeats(self) -> Array:
        """For each arrival, how many of its spot's events that microphone used."""
        counts = np.zeros(self.used.shape)
        np.add.at(counts, self.spots, self.used)
        return np.maximum(counts[self.spots], 1)

    @cached_property
    def redundancy(self) -> int:
        """With each spot counted once, since its events share their echoes and errors."""
        equations = round((self.used / self.repeats).sum())
        return equations - SOURCE_UNKNOWNS * self.spot_count - self.kept.shared_unknowns

    @cached_property
    def leverages(self) -> Array:
        """The share of each arrival's own error that the fit follows."""
        return np.minimum(self.robust_weights * self._fitted_variances, 1 - 1e-9)

    @cached_property
    def _fitted_variances(self) -> Array:
        return self.linearised.fitted_variances()

    @cached_property
    def tails(self) -> float:
        """The inliers' mean square over the noise's: 1 if they are Gaussian, and else more."""
        squares, checked = self.studentised()[self.used] ** 2, 1 - self.leverages[self.used]
        return float(np.average(squares, weights=checked) / self.noise**2)

    def studentised(self) -> Array:
        """Each arrival less what all the others predict, scaled to the noise of weight 1."""
        room = 1 - self.leverages
        variances = 1 / np.maximum(self.problem.weights, 1e-12) + self._fitted_variances / room
        return self.residuals / room / np.sqrt(variances)


def polish(
    problem: Problem, state: State, noise: float, used: Array | None = None, *, rough: bool = False
) -> Fit | None:
    """Sort out the outliers and converge; None if nothing holds together.

    Raw residuals understate the noise, and most where the fit leans on an arrival, so both the
    noise and the outliers are judged by each arrival's leave-one-out residual. A `rough` fit stops
    early: it is one of a series, and only has to show where the next should go.
    """
    if used is None:
        near = np.abs(problem.residuals(state)) * np.sqrt(problem.weights) < 1.5 * GATE * noise
        used = _supported(problem, near & problem.heard, noise)
    fit = None
    for _ in range(2 if rough else 4):  # Later rounds only toggle arrivals that lie at the gate.
        kept = problem.only(used)
        if not used.any() or kept.redundancy < 1:
            break
        loss = local_loss(kept, state, noise)._replace(early=1)
        state = refine(kept, state, loss, 40, tolerance=0.1 if rough else 1e-3)
        fit = Fit(problem, state, used, noise)
        studentised = np.abs(fit.studentised())
        before, noise = (
            noise,
            max(noise_scale(studentised[used], 1 - fit.leverages[used]), NOISE_FLOOR),
        )
        used = _supported(problem, (studentised < GATE * noise) & fit.placed.heard, noise)
        fit = replace(fit, noise=noise)
        if (used == fit.used).all() and 0.8 < noise / before < 1.25:
            break
    return fit


def refit(problem: Problem, state: State, rng: np.random.Generator | None) -> Fit | None:
    settled = settle(problem, problem.allowed(state), rng)
    return polish(problem, settled.state, settled.noise)


def _supported(problem: Problem, used: Array, noise: float) -> Array:
    """Drop the points whose agreeing arrivals are no more than junk would offer."""
    luck = min(0.5, 4 * noise / (CHANCE_WIDTH * problem.spread))
    heard = problem.heard
    while True:
        heard = heard & used.any(axis=0) & used.any(axis=1, keepdims=True)
        events = _beyond_luck(used.sum(axis=1), heard.sum(axis=1), SOURCE_UNKNOWNS, luck)
        mics = _beyond_luck(used.sum(axis=0), heard.sum(axis=0), problem.mic_unknowns, luck)
        remaining = used & events[:, None] & mics
        if (remaining == used).all():
            return used
        used = remaining


def _beyond_luck(agreeing: Array, heard: Array, unknowns: int | Array, luck: float) -> Array:
    """Whether under one of all the subsets of that size would agree by chance."""
    factorials = np.concatenate([[0], np.cumsum(np.log(np.arange(1, heard.max() + 1)))])
    subsets = factorials[heard] - factorials[agreeing] - factorials[heard - agreeing]
    return (agreeing > unknowns) & (subsets + (agreeing - unknowns) * math.log(luck) < 0)
