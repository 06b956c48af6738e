"""A path alone, where the microphones and their clocks are known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.records import Array, Locations
from micmap.selfcal.path import verdict
from micmap.selfcal.path.bundle import ROUGH_NOISE, Bundle, settle
from micmap.selfcal.path.covariance import diagonal_blocks
from micmap.selfcal.path.model import Problem, State
from micmap.selfcal.path.placing import fitted_emissions, other_branches, place_path
from micmap.selfcal.path.results import SHARED_ERRORS, followed
from micmap.selfcal.path.sides import DECISIVE
from micmap.selfcal.path.solving import Sound
from micmap.selfcal.results import blank


def follow(
    problem: Problem,
    sound: Sound,
    mics: Array,
    mic_std: float,
    flat: bool,
    rng: np.random.Generator,
) -> Locations | None:
    """The path of a problem on one clock, with times on its timeline; None if none fits.

    `mics` has NaN rows for those without a position. A `flat` array's side is left as it falls.
    """
    known, count = np.isfinite(mics[:, 0]), len(problem.times)
    centre = mics[known].mean(axis=0)
    problem = replace(problem.only(known), drifting=False, mics_known=True)
    if not (np.count_nonzero(problem.weights, axis=1) >= problem.point_unknowns).any():
        return None
    points = np.tile(rng.normal(size=3), (count, 1))
    local = np.where(known[:, None], mics - centre, 0.0)
    state = State(local, np.zeros((len(mics), 2)), points, np.zeros(count), np.ones(()))

    state = place_path(
        problem, state._replace(emissions=fitted_emissions(problem, state)), ROUGH_NOISE, rng
    )
    state = Bundle(problem, 5 * ROUGH_NOISE).refine(state)
    fit = settle(problem, state, ROUGH_NOISE)
    if fit.used.sum() < 0.5 * np.count_nonzero(problem.weights) or verdict.is_loose(fit):
        return None
    fit = sound.measure_again(sound.measure_again(fit))

    problem, state, bundle = fit.problem, fit.state, fit.bundle
    root = bundle.normal(state, *bundle.cost(state)[1:], 1e-9).root
    unit = diagonal_blocks(root, 4)[:, :3, :3]
    placed = followed(fit, fit.noise**2 * unit)
    branches = other_branches(fit, DECISIVE, rng) * (not flat)
    # A microphone's error enters every range as noise does, but never averages out.
    covariances = SHARED_ERRORS * (fit.noise**2 + mic_std**2 / 3) * unit
    covariances += branches[:, :, None] * branches[:, None] / 2
    residuals = np.where(problem.weights > 0, problem.residuals(state) / problem.speed, np.nan)
    return Locations(
        method="path",
        speed_of_sound=problem.speed,
        positions=blank(state.points + centre, placed),
        covariances=blank(covariances, placed),
        emission_times=problem.times + state.emissions / problem.speed,
        residuals=residuals,
        used=fit.used & placed[:, None],
        converged=placed,
        reasons=[],
        mic_names=[],
        mic_positions=mics,
        walks=problem.walks,
    )
