"""Direct starts: rough layouts that a descent on all the unknowns can begin from."""

from __future__ import annotations

import numpy as np

from micmap.geometry import procrustes
from micmap.records import Array
from micmap.selfcal.clocks import rough_trend
from micmap.selfcal.model import DRIFT, OFFSET, Problem, State, masked_median
from micmap.selfcal.refinement import Loss, refine

LIFTED_DIMENSIONS = 5  # Spare dimensions let points pass each other instead of getting stuck.
SQUEEZES = (0.003, 0.03, 0.3)  # The growing weight that presses them back into three.
SQUEEZE_STEPS = 5


class Starter:
    """Makes batches of starts for one problem."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        time = problem.basis[:, DRIFT] if problem.drift_prior else None
        self.trend = rough_trend(problem.ranges, problem.weights > 0, time)

    def timed(self, mics: Array, sources: Array) -> State:
        """A batch of layouts with the clocks and emission times that suit them."""
        problem, batch = self.problem, len(mics)
        clocks = np.zeros((batch, problem.shape[1], problem.basis.shape[1]))
        clocks[..., : DRIFT + 1] = self.trend.clocks
        state = State(mics, clocks, sources, np.zeros(sources.shape[:2]), np.ones(batch))
        for _ in range(2):
            left = problem.residuals(state)
            emissions = masked_median(left, problem.weights > 0, axis=2)
            left -= emissions[..., None]
            state.clocks[..., OFFSET] += masked_median(left, problem.weights > 0, axis=1)
            state = problem.allowed(state._replace(emissions=state.emissions + emissions))
        return state

    def scattered(self, batch: int) -> State:
        """Random layouts of about the right size."""
        events, count = self.problem.shape
        size = self.problem.spread * self.rng.uniform(0.5, 1.5, (batch, 1, 3))
        mics = size * self.rng.normal(size=(batch, count, 3))
        sources = size * self.rng.normal(size=(batch, events, 3))
        return self.timed(*self.anchored(mics, sources))

    def factored(self, batch: int, dimensions: int, jitter: float) -> State:
        """Layouts from the table's singular vectors, each disturbed differently.

        Points that are near each other have a short path, so the centred table, negated, is
        roughly the product of the sources' and the microphones' coordinates.
        """
        problem, (events, count) = self.problem, self.problem.shape
        limit = 3 * problem.spread
        left, values, right = np.linalg.svd(
            -np.clip(self.trend.centred, -limit, limit), full_matrices=False
        )
        rank = min(dimensions, len(values))
        size = 1.5 * problem.spread * np.sqrt(values[:rank] / (values[0] + 1e-12))
        points = np.zeros((count + events, dimensions))
        points[:count, :rank] = right[:rank].T * size * np.sqrt(count)
        points[count:, :rank] = left[:, :rank] * size * np.sqrt(events)
        noise = jitter * problem.spread * self.rng.normal(size=(batch, *points.shape))
        points = points + noise * self.rng.uniform(0.2, 1, (batch, 1, 1))
        return self.timed(*self.anchored(points[:, :count], points[:, count:]))

    def lifted(self, batch: int, loss: Loss, jitter: float) -> State:
        """Factored layouts, fitted in five dimensions and squeezed into three."""
        state = self.factored(batch, LIFTED_DIMENSIONS, jitter)
        for squeeze in SQUEEZES:
            state = refine(
                self.problem, state, loss._replace(squeeze=squeeze), SQUEEZE_STEPS, damping=0.1
            )
        return state._replace(mics=state.mics[..., :3], sources=state.sources[..., :3])

    def anchored(self, mics: Array, sources: Array) -> tuple[Array, Array]:
        """A batch of layouts, each turned to face the anchors."""
        ties, axes = self.problem.live_ties, self.problem.mic_dimensions
        if len(ties.anchored):
            mics, sources = mics.copy(), sources.copy()
            for own_mics, own_sources in zip(mics[..., :axes], sources[..., :axes], strict=True):
                motion = procrustes(own_mics[ties.anchored], ties.anchors[:, :axes])
                own_mics[:], own_sources[:] = motion.apply(own_mics), motion.apply(own_sources)
        return mics, sources
