"""An arrival table in, a calibration out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from micmap.errors import InputError, require_choice
from micmap.records import Arrivals, Calibration, Distance, Positions, Progress, no_progress
from micmap.selfcal.clocks import TYPICAL_DRIFT, Timeline, device_numbers, rough_trend
from micmap.selfcal.fitting import polish
from micmap.selfcal.knowledge import gather
from micmap.selfcal.model import DRIFT, Problem
from micmap.selfcal.results import describe
from micmap.selfcal.search import Search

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
    """Find the microphones, the sources and the clocks that explain a table of arrivals."""
    require_choice("method", method, METHODS)
    require_choice("drift", drift, DRIFT_CHOICES)
    known = gather(arrivals.mic_names, anchors, distances, planar, fit_speed_of_sound)
    heard = arrivals.weights > 0
    heard &= heard.sum(axis=1, keepdims=True) > 4
    heard &= heard.sum(axis=0) > 4
    if not heard.any():
        raise InputError("arrival table: too few microphones or events")
    devices = device_numbers(arrivals.mic_names, shared_clock)
    timeline = Timeline.of(arrivals.times, heard, devices, speed_of_sound)
    ranges = timeline.ranges(arrivals.times, heard)
    basis = timeline.basis(ranges)
    drifting = drift != "off" and timeline.shows_time and devices.any()
    spread = rough_trend(ranges, heard, basis[:, DRIFT] if drifting else None).spread
    weights = heard * arrivals.weights / np.median(arrivals.weights[heard])
    prior = drifting * TYPICAL_DRIFT * timeline.drift_unit
    problem = Problem(ranges, weights, devices, basis, spread, prior, planar, known.ties)
    if problem.spare_equations < 1:
        raise InputError("arrival table: too few microphones or events")
    search = Search(problem, np.random.default_rng(seed))
    search.run()
    fit = polish(problem, search.best.state, search.best.noise)
    if fit is None or fit.evidence < 0:
        return Calibration.failed(arrivals, speed_of_sound, ["No geometry explains the arrivals."])
    result = describe(fit, fit.linearised, fit.noise, arrivals, timeline, known.to_world)
    good = fit.evidence > 50 and np.nanmean(result.mic_std) < 0.05 * spread
    return replace(
        result,
        verdict="good" if good else "weak",
        reasons=[] if good else ["The positions are imprecise: add more claps."],
        diagnostics={
            "noise_m": fit.noise,
            "outlier_share": float(1 - fit.used.sum() / heard.sum()),
            "spare_equations": fit.kept.spare_equations,
            "starts_tried": search.starts,
            "times_found": int(search.times_found),
        },
    )
