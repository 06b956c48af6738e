"""An arrival table in, a calibration out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from micmap.errors import InputError, require_choice, require_seed
from micmap.geometry import resolve_speed
from micmap.records import Arrivals, Calibration, Distance, Positions, Progress, no_progress
from micmap.selfcal import remarks, verdict
from micmap.selfcal.knowledge import gather
from micmap.selfcal.results import describe
from micmap.selfcal.resuming import resume
from micmap.selfcal.routes import Solution, by_ono, by_search, finish
from micmap.selfcal.scrutiny import ELSEWHERE, Support
from micmap.selfcal.table import pose

METHODS = ("auto", "low-rank", "direct", "ono")
DRIFT_CHOICES = ("auto", "on", "off")


def solve(
    arrivals: Arrivals,
    *,
    speed_of_sound: float = 343.0,
    method: str = "auto",
    shared_clock: bool = False,
    drift: str = "auto",
    planar: bool = False,
    anchors: Positions | None = None,
    distances: Sequence[Distance] = (),
    fit_speed_of_sound: bool = False,
    seed: int = 0,
    start: Calibration | None = None,
    progress: Progress = no_progress,
) -> Calibration:
    """Find the microphones, the sources and the clocks that explain a table of arrivals.

    `start`, an earlier calibration of the same microphones and events, replaces the search.
    Raises `InputError` for a table too small to determine anything; a table that fits no geometry
    gives the verdict `failed`.
    """
    require_choice("method", method, METHODS)
    require_choice("drift", drift, DRIFT_CHOICES)
    require_seed(seed)
    speed, names = resolve_speed(speed_of_sound), arrivals.mic_names
    rng = np.random.default_rng(seed)
    known = gather(names, anchors, distances, planar, fit_speed_of_sound)
    if method == "ono" and (planar or known.ties or drift == "on" or start is not None):
        raise InputError("the method ono takes no plane, anchors, distances, drift or start")
    drift = "off" if method == "ono" else drift
    problem, timeline = pose(arrivals, speed, shared_clock, drift, planar, known.ties)
    if fit_speed_of_sound and not problem.live_ties.equations(problem.mic_dimensions):
        raise InputError(
            "fitting the speed of sound needs known lengths between working microphones"
        )

    timed, optional_drift = timeline.shows_time, drift == "auto"
    if method == "ono":
        solution = by_ono(problem, rng, progress)
    elif start is not None and (resumed := resume(problem, timeline, arrivals, start, rng)):
        solution = finish(*resumed, problem.weights, timed, optional_drift, rng)
        solution.confirmed = True
    else:
        solution = by_search(problem, method, timed, optional_drift, rng, progress)

    fit = solution.fit
    failure = verdict.failure(problem, fit)
    if fit is None or failure:
        return replace(
            Calibration.failed(arrivals, speed, [str(failure)]),
            warnings=[*known.warnings, *remarks.left_out(problem, None, names)],
            diagnostics={
                "starts_tried": solution.starts,
                "spare_equations": problem.spare_equations,
            },
        )

    support = Support(fit)
    result = describe(support, arrivals, timeline, known.to_world)
    reasons = verdict.doubts(support, solution.rivals(support), solution.confirmed, names)
    if not reasons:
        reasons += verdict.loose_frame(support, anchors_doubted=solution.disagreement is not None)
    warnings = [*known.warnings, *remarks.left_out(problem, fit, names)]
    warnings += remarks.jump_warnings(result)
    if solution.disagreement and (worst := solution.disagreement.metres.max()) > remarks.TAPE_ERROR:
        complaints = reasons if worst > ELSEWHERE * support.diameter else warnings
        complaints.insert(0, remarks.tie_complaint(solution.disagreement, names))
    reasons += verdict.implausible_speed(result.speed_of_sound, speed)
    return replace(
        result,
        verdict="weak" if reasons else "good",
        reasons=reasons,
        warnings=warnings,
        notes=list(remarks.notes(support, result)),
        diagnostics=_diagnostics(solution, support, result),
    )


def _diagnostics(solution: Solution, support: Support, result: Calibration) -> dict[str, Any]:
    fit = support.fit
    figures = {
        "noise_m": float(fit.noise),
        "outlier_share": verdict.outlier_share(fit),
        "spare_equations": support.spare_equations,
        "distinct_spots": support.spot_count,
        "evidence": round(support.evidence, 1),
        "drift_fitted": bool(fit.problem.drift_prior),
        "starts_tried": solution.starts,
        "times_found": solution.times_found,
    }
    if fit.problem.ties.fit_stretch:
        figures["speed_of_sound_std"] = remarks.speed_std(support, result.speed_of_sound)
    return figures
