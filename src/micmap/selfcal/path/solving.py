"""Delays along a walk in, a calibration out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from micmap.clocks import Clock
from micmap.findings import Finding, verdict_of
from micmap.records import Array, Calibration, Progress, no_progress
from micmap.selfcal import notes
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.cross_check import SIGNIFICANCE, cross_check
from micmap.selfcal.path import sides, verdict
from micmap.selfcal.path.bundle import ROUGH_NOISE, Fit, settle
from micmap.selfcal.path.covariance import Uncertainty
from micmap.selfcal.path.model import ELSEWHERE, Problem
from micmap.selfcal.path.perturbation import perturbed
from micmap.selfcal.path.placing import other_branches, resampled
from micmap.selfcal.path.results import arrivals_of, describe
from micmap.selfcal.path.search import search
from micmap.selfcal.verdict import implausible_speed

FEWEST_ARRIVALS = 15  # That fit, for a microphone: three times its unknowns.


class Sound(Protocol):
    """What the audio can add once there is a geometry."""

    def weights(self, fit: Fit) -> Array:
        """For the first delays, now that their paths' lengths tell the shadows."""

    def measure_again(self, fit: Fit) -> Fit:
        """The fit to delays measured along this one's path."""


def solve(
    problem: Problem,
    sound: Sound,
    coarse: Sequence[Clock],
    mic_names: list[str],
    *,
    known: Constraints,
    optional_drift: bool,
    rng: np.random.Generator,
    progress: Progress = no_progress,
) -> Calibration:
    """Search on the first delays, measure again along the path, and then add what is `known`.

    `coarse` are the microphones' clocks on the problem's timeline.
    """
    problem = problem.only(np.count_nonzero(problem.weights, axis=0) >= FEWEST_ARRIVALS)
    blank = Calibration.failed(arrivals_of(problem, coarse, mic_names), problem.speed, [])
    blank = replace(blank, walks=problem.walks, emission_times=coarse[0].reading(problem.times))
    if shortage := list(verdict.shortage(problem)):
        return blank.with_findings(shortage)
    swings = verdict.swings(problem)
    if np.quantile(swings[problem.live_mics], 0.75) < ELSEWHERE:
        return blank.with_findings([verdict.standing()])
    if problem.known_emission:  # A range that never changes is that of the player itself.
        problem = problem.only(swings > ELSEWHERE / 5)
        if shortage := list(verdict.shortage(problem)):
            return blank.with_findings([*shortage, *_left_out(problem.live_mics, mic_names)])

    found = search(problem, rng, progress)
    fit = settle(problem, found.state, ROUGH_NOISE)
    fit = settle(replace(problem, weights=sound.weights(fit)), fit.state, 2 * fit.noise)
    fit = _without_misfits(perturbed(fit, rng) or fit)
    if failure := list(verdict.shortage(fit.problem)) or list(verdict.failure(fit)):
        return blank.with_findings(failure)
    first, fit = fit, sound.measure_again(fit)
    if better := perturbed(fit, rng):  # The sharper delays may show a compromise.
        fit = sound.measure_again(better)
    fit, open_sides = sides.best_sides(sound.measure_again(fit))

    first = settle(first.problem, resampled(fit.state, fit.problem, first.problem), 2 * first.noise)
    # The mirror images of a flat walk are rivals too, but are reported as such.
    flat = sides.is_flat(fit)
    rivals = [settle(first.problem, each, ROUGH_NOISE) for each in found.rivals if not flat]
    findings = list(verdict.unguided_doubts(first, rivals, found.confirmed or flat, mic_names))
    diagnostics = {"starts_tried": found.starts, "unguided_noise_m": first.noise}
    known = known.among(fit.problem.live_mics)
    fit, open_sides = sides.constrained_sides(fit, open_sides, known)
    progress("Estimating the uncertainty", 0, 1)
    spread = Uncertainty(fit)
    if optional_drift and not _shows_drift(spread):
        spread = Uncertainty(_without_drift(fit))
    if known:
        checked = cross_check(known, spread.fit.state.mics, spread.mic_std, fit.noise, mic_names)
        findings += checked.findings
        if verdict_of(findings) == "failed":
            return blank.with_findings(checked.findings)
        spread = Uncertainty(_constrained(spread.fit, checked.constraints, checked.speed_scale))

    fit = spread.fit
    branches = other_branches(fit, sides.DECISIVE, rng) * (not problem.planar)
    result = describe(spread, branches, coarse, mic_names)
    findings += verdict.open_branches(branches)
    findings = [*verdict.layout_doubts(fit, open_sides, mic_names), *findings]
    findings += verdict.imprecision(fit, spread.mic_std, mic_names)
    findings += implausible_speed(result.speed_of_sound, problem.speed)
    findings += _left_out(fit.problem.live_mics, mic_names)
    diagnostics |= {
        "noise_m": fit.noise,
        "outlier_share": float(1 - fit.used.sum() / np.count_nonzero(fit.problem.weights)),
        "followed_s": round(verdict.followed_seconds(fit), 1),
        "drift_fitted": fit.problem.drifting,
    }
    result = replace(result, diagnostics=diagnostics)
    return result.with_findings([*findings, *_caveats(spread, result.speed_of_sound)])


def _without_misfits(fit: Fit) -> Fit:
    """Leave out the microphones of which next to nothing fits."""
    used, offered = fit.used.sum(axis=0), np.count_nonzero(fit.problem.weights, axis=0)
    kept = used >= np.maximum(FEWEST_ARRIVALS, 0.25 * offered)
    return fit._replace(problem=fit.problem.only(kept))


def _left_out(live: Array, mic_names: list[str]) -> Iterator[Finding]:
    for name in (mic_names[mic] for mic in np.flatnonzero(~live)):
        text = (
            f"{name}: did not follow the walk, so it has no position. "
            "It may have moved or been covered, or be the player or the played file."
        )
        yield Finding("mic-does-not-fit", "warning", name, text)


def _shows_drift(spread: Uncertainty) -> bool:
    live = spread.fit.problem.live_mics
    drifts, factor = spread.fit.state.clocks[live, 1], spread.clocks[live, 1]
    std = np.linalg.norm(factor - factor.mean(axis=0), axis=1)
    return bool((np.abs(drifts - drifts.mean()) > SIGNIFICANCE * std + 1e-9).any())


def _without_drift(fit: Fit) -> Fit:
    clocks = fit.state.clocks.copy()
    clocks[:, 1] = clocks[fit.problem.live_mics, 1].mean()
    steady = replace(fit.problem, drifting=False)
    return settle(steady, fit.state._replace(clocks=clocks), 4 * fit.noise)


def _constrained(fit: Fit, known: Constraints, speed_scale: float) -> Fit:
    state = fit.state._replace(speed_scale=np.array(speed_scale))
    if len(known.anchored):
        axes, mics, points = 3 - fit.problem.planar, state.mics.copy(), state.points.copy()
        motion = known.facing(mics[:, :axes], speed_scale)
        mics[:, :axes], points[:, :axes] = (
            motion.apply(mics[:, :axes]),
            motion.apply(points[:, :axes]),
        )
        state = state._replace(mics=mics, points=points)
    return settle(replace(fit.problem, constraints=known), state, 4 * fit.noise)


def _caveats(spread: Uncertainty, speed: float) -> Iterator[Finding]:
    problem = spread.fit.problem
    known, live = problem.constraints, problem.live_mics
    relative = float(np.linalg.norm(spread.factor[-1]) / spread.fit.state.speed_scale)
    yield notes.scale_note(speed, speed * relative if known.fit_speed else None)
    yield from notes.frame_notes(known, problem.planar)
    yield from notes.anchor_frame_note(known, np.linalg.norm(spread.unaligned[live], axis=(1, 2)))
