"""Simulated annealing of whole layouts: the move that finds most solutions.

A descent decides too early which arrivals are echoes, and then fits the rest of a wrong choice.
Here each step is drawn instead, much as by a Gibbs sampler: which arrivals are inliers at the
present noise level, and then a layout from the linearised posterior given those. The noise level
falls from step to step.
"""

from __future__ import annotations

import numpy as np

from micmap.selfcal.bundle import Priors, gauss_newton_step
from micmap.selfcal.model import Problem, State

# Spreads of noise at the start and at the end, and the steps between.
SCHEDULES = {
    "annealed": (0.4, 0.02, 40),  # From where all points move freely; enough for most tables.
    "annealed slowly": (0.4, 0.006, 100),  # Cold enough to tell the shortest echoes from noise.
}
OUTLIER_DENSITIES = (0.01, 0.35)  # In a spread, of early and of late outliers, beside the inliers.
LAYOUT_SIZES = (0.2, 1.5)  # Spreads; the least and the most RMS extent along an axis.
DAMPING = 0.1  # Keeps a step within the reach of its linearisation.


def anneal(problem: Problem, states: State, schedule: str, rng: np.random.Generator) -> State:
    """Cool a batch of starts."""
    spread, roots = problem.spread, np.sqrt(problem.weights)
    damping, others = np.full(len(states.mics), DAMPING), problem.alternatives
    # In a row of one wall's echoes, it is the direct sounds that are outliers, and early ones.
    direct = True if others is None else ~others.any(axis=1, keepdims=True)
    for noise in spread * np.geomspace(*SCHEDULES[schedule]):
        residuals = problem.first_residuals(states)
        errors = roots * residuals / noise
        inlying = np.exp(-(errors**2) / 2) * spread / (np.sqrt(2 * np.pi) * noise)
        outlying = np.where((residuals < 0) & direct, *OUTLIER_DENSITIES)
        inliers = rng.random(errors.shape) * (inlying + outlying) < inlying
        jittered = residuals + inliers * noise * rng.normal(size=errors.shape) / (roots + 1e-9)
        # No echo comes early, so an early outlier keeps a steady pull.
        early = (errors < -2) & direct
        pull = early * noise / (LAYOUT_SIZES[0] * spread * np.maximum(-errors, 2))
        # Points lie about as far out along each axis as the others do. Rooms are low, and without
        # this the heights stay folded.
        points = np.concatenate([states.mics, states.sources], axis=1)
        sizes = np.clip(np.sqrt((points**2).mean(axis=1)) / spread, *LAYOUT_SIZES) * spread
        priors = Priors((noise / sizes) ** 2, (noise / problem.drift_prior) ** 2)
        weights = problem.weights * (inliers + pull)
        states = gauss_newton_step(problem, states, jittered, weights, priors, damping, np.float32)
    return states
