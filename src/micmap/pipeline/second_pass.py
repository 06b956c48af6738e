"""Measuring the audio again where a first geometry says that the direct sound must be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from micmap.audio.delays.steering import FittedArray
from micmap.audio.measurement import Measurement
from micmap.clocks import Clock, clocks_of, expected_arrivals
from micmap.pipeline.listening import with_columns
from micmap.records import Array, Arrivals, Calibration, Progress, device_of
from micmap.selfcal.verdict import doubts_after_guidance

TOLERANCE_LIMITS = (0.025, 0.15)  # m from its prediction within which a peak is sought.
WELL_PLACED = 0.75  # Share of the microphones; an event that fewer agree on may lie elsewhere.
FEW = 0.05  # Of the arrivals; so few new ones do not repay a second fit.
MARGIN = 0.15  # Of the layout's size; how far outside it a lost sound is sought.


def second_pass(
    first: Calibration,
    measurement: Measurement,
    solve: Callable[..., Calibration],
    progress: Progress,
) -> tuple[Calibration, Measurement]:
    """Recover the sounds and arrivals that noise and echoes hid, and refit.

    The measurement that is returned has the events of the result.
    """
    if first.verdict == "failed":
        return first, measurement
    columns = [first.mic_names.index(name) for name in measurement.devices.mic_names]
    array, drifts = _fitted_array(first, columns), _drifts(first, measurement)
    measurement.reader.learn_drifts(drifts)
    unplaced = first.used.sum(axis=1) < WELL_PLACED * first.used.any(axis=0).sum()
    steered, present = measurement.steered(unplaced, array, progress)

    start = _with_events(first, present)
    expected = np.where(start.used, start.arrivals.times, expected_arrivals(start))
    trust = start.used * start.arrivals.weights
    guided = steered.again(
        expected[:, columns], trust[:, columns], array.tolerance, drifts, progress
    )
    guided = with_columns(guided, first.mic_names)
    sustained = np.array([not sound.impulsive for sound, _ in steered.measured])

    if first.verdict == "weak" and sustained.mean() > 0.5:
        # A wrong geometry predicts no correlation peaks, so a new search may settle its doubts.
        second = solve(guided)
        second = second.with_findings([*second.findings, *doubts_after_guidance(second)])
    elif (present < 0).any() or np.mean(guided.weights != first.arrivals.weights) > FEW:
        second = _resumed(start, solve(guided, start=start))
    else:
        second = first
    if second.verdict == "failed":
        return first, measurement
    unguided = {f"unguided_{key}": first.diagnostics[key] for key in ("noise_m", "outlier_share")}
    return replace(second, diagnostics=second.diagnostics | unguided), steered


def _fitted_array(result: Calibration, columns: list[int]) -> FittedArray:
    clocks, speed = clocks_of(result), result.speed_of_sound
    points = np.r_[result.mic_positions, result.source_positions]
    low, high = np.nanquantile(points, [0.03, 0.97], axis=0)
    margin = MARGIN * np.mean(high - low)
    tolerance = np.clip(max(4 * result.noise, 2 * np.nanmedian(result.mic_std)), *TOLERANCE_LIMITS)
    return FittedArray(
        result.mic_positions[columns] / speed,
        [clocks.get(device_of(result.mic_names[mic])) for mic in columns],
        np.array([low - margin, high + margin]) / speed,
        float(tolerance / speed),
    )


def _drifts(result: Calibration, measurement: Measurement) -> Array:
    """The fitted ones, or else what the audio itself showed: few events cannot show them."""
    clocks, surveys = clocks_of(result), measurement.devices.surveys
    drifts = np.array([clocks.get(each.recording.name, Clock()).drift_ppm for each in surveys])
    return drifts if drifts.any() else measurement.drifts_ppm


def _with_events(result: Calibration, events: Array) -> Calibration:
    """The result with the events of these indices; one of -1 is new, and has no position."""

    def rows(table: Array, blank: float = np.nan) -> Array:
        chosen = table[events]
        chosen[events < 0] = blank
        return chosen

    arrivals = result.arrivals
    return replace(
        result,
        source_positions=rows(result.source_positions),
        source_covariances=rows(result.source_covariances),
        emission_times=rows(result.emission_times),
        used=rows(result.used, False),
        arrivals=Arrivals(rows(arrivals.times), arrivals.mic_names, rows(arrivals.weights, 0)),
    )


def _resumed(first: Calibration, second: Calibration) -> Calibration:
    """Without a search of its own, the second fit keeps the first's record and its doubts."""
    doubts = [finding for finding in first.findings if finding.severity == "weak"]
    rest = [finding for finding in second.findings if not doubts or finding.severity != "weak"]
    fit = ("noise_m", "outlier_share", "spare_equations")
    diagnostics = first.diagnostics | {k: v for k, v in second.diagnostics.items() if k in fit}
    return replace(second, diagnostics=diagnostics).with_findings(doubts + rest)
