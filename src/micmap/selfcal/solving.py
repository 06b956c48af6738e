"""An arrival table in, a calibration out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from micmap.errors import InputError, require_choice, require_seed
from micmap.findings import Finding, verdict_of
from micmap.geometry import resolve_speed
from micmap.memory import reuse_freed_memory
from micmap.records import Array, Arrivals, Calibration, Distance, Positions, Progress, no_progress
from micmap.selfcal import notes, verdict
from micmap.selfcal.constraints import gather
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.late.heads import without_head_delays
from micmap.selfcal.late.skew import with_skew
from micmap.selfcal.methods import Solution, find
from micmap.selfcal.model import Problem
from micmap.selfcal.model_selection import with_alternatives
from micmap.selfcal.outliers import Fit
from micmap.selfcal.results import describe
from micmap.selfcal.table import pose
from micmap.selfcal.uncertainty import expected_errors

METHODS = ("auto", "low-rank", "direct", "ono")
DRIFT_CHOICES = ("auto", "on", "off")


def solve(
    arrivals: Arrivals,
    *,
    speed_of_sound: float = 343.0,
    method: str = "auto",
    shared_clock: bool = False,
    drift: str = "auto",
    drifts_ppm: Mapping[str, float] | None = None,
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
    `drifts_ppm`, by microphone, are drifts that were measured otherwise; `drift` then applies to
    what they leave.
    Raises `InputError` for a table too small to determine anything; a table that fits no geometry
    gives the verdict `failed`.
    """
    _check(method, drift, seed, bool(planar or anchors or len(distances) or start))
    reuse_freed_memory()
    speed, rng = resolve_speed(speed_of_sound), np.random.default_rng(seed)
    known, findings = gather(arrivals.mic_names, anchors, distances, planar, fit_speed_of_sound)
    drift = "off" if method == "ono" else drift
    problem, timeline = pose(arrivals, speed, shared_clock, drift, planar, known, drifts_ppm)

    solution = find(problem, timeline, method, drift == "on", start, rng, progress)
    findings += solution.findings
    if verdict_of(findings) != "failed":
        findings += verdict.failure(problem, solution.fit)
    if solution.fit is None or verdict_of(findings) == "failed":
        return _failed(arrivals, speed, problem, solution, findings)

    fit, arrivals, second_choices = with_alternatives(solution.fit, arrivals, timeline)
    errors = expected_errors(fit, guided=second_choices | _guided(arrivals, start))
    final = _with_delays(fit) if solution.open_to_skew else fit
    result = describe(final, errors, arrivals, timeline)

    findings += verdict.doubts(fit, errors, solution.rivals, solution.confirmed)
    findings += verdict.implausible_speed(result.speed_of_sound, speed)
    findings += [*notes.left_out(problem, fit), *notes.clocks(result)]
    findings += notes.caveats(errors, result)
    diagnostics = _diagnostics(solution, fit, errors, result)
    return replace(result, diagnostics=diagnostics).with_findings(findings)


def _check(method: str, drift: str, seed: int, informed: bool) -> None:
    require_choice("method", method, METHODS)
    require_choice("drift", drift, DRIFT_CHOICES)
    require_seed(seed)
    if method == "ono" and (informed or drift == "on"):
        raise InputError("the method ono takes no plane, anchors, distances, drift or start")


def _failed(
    arrivals: Arrivals, speed: float, problem: Problem, solution: Solution, findings: list[Finding]
) -> Calibration:
    figures = {"starts_tried": solution.starts, "spare_equations": problem.redundancy}
    result = replace(Calibration.failed(arrivals, speed, []), diagnostics=figures)
    return result.with_findings([*findings, *notes.left_out(problem, None)])


def _with_delays(fit: Fit) -> Fit:
    """The best guess. Its models fit closer than they are right, so the errors are not theirs."""
    final = with_skew(without_head_delays(fit))
    return fit if final is fit else replace(fit, state=final.state, used=final.used)


def _guided(arrivals: Arrivals, start: Calibration | None) -> Array:
    """The arrivals that `start` predicted, and that have since been picked anew."""
    if start is None:
        return np.zeros(arrivals.times.shape, bool)
    predicted = np.isfinite(start.source_std[:, None] + start.mic_std)
    return predicted & ~start.used & (arrivals.times != start.arrivals.times)


def _diagnostics(
    solution: Solution, fit: Fit, errors: Linearised, result: Calibration
) -> dict[str, Any]:
    figures = {
        "noise_m": float(fit.noise),
        "outlier_share": verdict.outlier_share(fit),
        "spare_equations": fit.redundancy,
        "distinct_spots": fit.spot_count,
        "evidence": round(verdict.evidence(fit), 1),
        "drift_fitted": bool(fit.problem.degree),
        "starts_tried": solution.starts,
        "times_found": solution.times_found,
        "winning_start": solution.winner,
    }
    if fit.problem.constraints.fit_speed:
        figures["speed_of_sound_std"] = notes.speed_std(errors, result.speed_of_sound)
    return figures
