"""One run from start to end, as a worker does it."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from micmap.batches.outcomes import RECORD_FILE, Outcome
from micmap.batches.runs import Run
from micmap.errors import InputError
from micmap.formats.atomic import replace_files
from micmap.pipeline.calibrating import calibrate
from micmap.pipeline.evaluating import evaluate
from micmap.pipeline.saving import check_output
from micmap.records import Array, Calibration
from micmap.simulation.saving import truth_tables
from micmap.simulation.simulating import record, tabulate
from micmap.simulation.truth import Truth

SIMULATED_TRUTH = "simulated-truth"  # Not plain "truth", which may be a user's own survey.


def execute(run: Run) -> Outcome:
    began = time.perf_counter()
    check_output(run.folder, run.inputs)
    truth, measured_rt60, options = run.truth, None, run.options
    data: Any = run.inputs
    if run.scene is not None:
        scene = run.read_scene()
        if run.table:
            data = tabulate(scene).arrivals
        else:
            simulation = record(scene)
            data, measured_rt60 = simulation.recordings, simulation.measured_rt60
        if "temperature" not in options:
            options = {"speed_of_sound": scene.room.speed_of_sound} | options
    result = calibrate(data, **options)
    (run.folder / RECORD_FILE).unlink(missing_ok=True)  # It must never vouch for another result.
    result.save(run.folder, report=run.report)
    if run.scene is not None:
        truth = run.folder / SIMULATED_TRUTH
        tables = truth_tables(Truth.of(scene))
        replace_files(truth, {name: text.encode() for name, text in tables.items()})

    outcome = _describe(run.name, result)
    if truth and result.verdict != "failed":
        try:
            errors = evaluate(result, truth)
        except InputError as error:  # The calibration stands, whatever is wrong with the truth.
            outcome = _remark(outcome, [f"not evaluated: {error}"])
        else:
            outcome = replace(
                _remark(outcome, errors.warnings),
                mean_error=errors.mean_error,
                max_error=errors.max_error,
                source_error=_mean(errors.source_errors),
                clock_error=_mean(np.abs(errors.clock_errors)),
            )
    return replace(outcome, measured_rt60=measured_rt60, seconds=time.perf_counter() - began)


def _describe(name: str, result: Calibration) -> Outcome:
    return Outcome(
        name=name,
        verdict=result.verdict,
        microphones=len(result.mic_names),
        microphones_placed=int(np.isfinite(result.mic_positions).all(axis=1).sum()),
        events_used=int(result.used.any(axis=1).sum()),
        mean_std=_mean(result.mic_std),
        message=" | ".join([*result.reasons, *result.warnings]),
    )


def _remark(outcome: Outcome, remarks: list[str]) -> Outcome:
    return replace(outcome, message=" | ".join(filter(None, [outcome.message, *remarks])))


def _mean(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None
