"""From a walk's fit to a Calibration: the user's frame, and clocks against the reference."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from micmap.clocks import PPM, Clock
from micmap.records import Array, Arrivals, Calibration
from micmap.selfcal.frame import users_frame, z_is_up
from micmap.selfcal.path.bundle import Fit
from micmap.selfcal.path.covariance import Uncertainty
from micmap.selfcal.path.model import ELSEWHERE, Problem
from micmap.selfcal.results import blank

COASTING = 0.5  # s from a point that its own arrivals fix, beyond which the path is lost.
TELLING = 0.03  # The least weight that helps to fix a point; fainter ones agree with any path.
SHARED_ERRORS = 4.0  # Times the variance of a point, since smoothing does not average echoes out.


def arrivals_of(problem: Problem, coarse: Sequence[Clock], mic_names: list[str]) -> Arrivals:
    """The problem's table on the devices' own clocks."""
    times = problem.times[:, None] + problem.ranges / problem.speed
    readings = np.transpose([clock.reading(at) for clock, at in zip(coarse, times.T, strict=True)])
    return Arrivals(np.where(problem.weights > 0, readings, np.nan), mic_names, problem.weights)


def fitted_clocks(fit: Fit, coarse: Sequence[Clock]) -> list[Clock]:
    """Each microphone's clock against the timeline of the emissions."""
    (middle, half_span), clocks = fit.problem.period, []
    for rough, (offset, drift) in zip(coarse, fit.state.clocks / fit.problem.speed, strict=True):
        left = Clock(offset - drift * middle / half_span, drift / half_span / PPM)
        clocks.append(rough.against(Clock().against(left)))
    return clocks


def followed(fit: Fit, own_covariances: Array) -> Array:
    """A mask of the points that have a position."""
    problem, heard = fit.problem, fit.used.sum(axis=1)
    fixed = np.sum(fit.used & (problem.weights > TELLING), axis=1) >= problem.point_unknowns
    times = np.r_[-np.inf, np.sort(problem.times[fixed]), np.inf]
    after = np.searchsorted(times, problem.times)
    near = np.minimum(times[after] - problem.times, problem.times - times[after - 1]) <= COASTING
    sharp = np.trace(own_covariances, axis1=1, axis2=2) < ELSEWHERE**2
    return np.where(problem.walks < 0, heard > problem.point_unknowns, near & sharp)


def describe(
    found: Uncertainty, branches: Array, coarse: Sequence[Clock], mic_names: list[str]
) -> Calibration:
    """All the figures of a result; no findings yet. `branches` are from `other_branches`."""
    fit = found.fit
    problem, state, live = fit.problem, fit.state, fit.problem.live_mics
    own, shared = found.point_covariances
    placed, scale = followed(fit, own), float(state.speed_scale)
    fold = np.ones_like(state.points)
    fold[:, 2] = np.where(problem.planar & (state.points[:, 2] < 0), -1, 1)
    mics, points = state.mics / scale, state.points * fold / scale
    known = problem.constraints
    frame = users_frame(
        mics[live], points[placed | ~placed.any()], known, problem.planar, fit.noise
    )
    doubts = branches[:, :, None] * branches[:, None] / 2
    covariances = (SHARED_ERRORS * own + shared + doubts) * fold[:, None] * fold[:, :, None]

    reference, clocks = int(live.argmax()), fitted_clocks(fit, coarse)
    relative = [clock.against(clocks[reference]) for clock in clocks]
    middle, half_span = problem.period
    terms = (found.clocks - found.clocks[reference]) / problem.speed
    drifts = terms[:, 1] / half_span
    offsets = terms[:, 0] - drifts * float(clocks[reference].reading(middle))
    factor = np.hstack([frame.rotation.T @ found.mics, offsets[:, None], drifts[:, None] / PPM])
    factor = blank(factor, live)
    return replace(
        Calibration.failed(arrivals_of(problem, coarse, mic_names), problem.speed / scale, []),
        mic_positions=blank(frame.apply(mics), live),
        mic_covariances=factor[:, :3] @ factor[:, :3].swapaxes(1, 2),
        source_positions=blank(frame.apply(points), placed),
        source_covariances=blank(frame.rotation.T @ covariances @ frame.rotation, placed),
        emission_times=clocks[reference].reading(problem.times + state.emissions / problem.speed),
        clock_offsets=blank(np.array([clock.offset for clock in relative]), live),
        clock_offset_std=np.linalg.norm(factor[:, 3], axis=1),
        clock_drifts_ppm=blank(np.array([clock.drift_ppm for clock in relative]), live),
        clock_drift_std_ppm=np.linalg.norm(factor[:, 4], axis=1),
        residuals=np.where(problem.weights > 0, problem.residuals(state) / problem.speed, np.nan),
        used=fit.used & placed[:, None],
        noise=fit.noise,
        joint_factor=factor,
        z_is_up=z_is_up(known, problem.planar),
        walks=problem.walks,
    )
