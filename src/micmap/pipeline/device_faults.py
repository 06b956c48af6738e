"""Faults of a device that show only when its audio and the fitted geometry are seen together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from micmap.audio.measurement import Measurement
from micmap.clocks import clocks_of
from micmap.estimation.peaks import best_run
from micmap.findings import Finding
from micmap.pipeline.listening import with_columns
from micmap.records import Array, Calibration

SHORTEST_LAPSE = 5  # Events; echoes spoil fewer in a row.
LAPSE_SHARE = 0.15  # Of the events; a talker who stays in one spot can spoil fewer.
STRAY_MATCH = 4  # Missed events that one chance agreement inside a lapse makes up for.


def inverted_polarity(name: str) -> Finding:
    text = f"{name}: inverted polarity, which is allowed for"
    return Finding("inverted-polarity", "warning", name, text)


def with_device_faults(result: Calibration, measurement: Measurement) -> Calibration:
    """A device that contradicts the others for a time makes the result weak: either part of its
    recording may be the true one. One that merely hears nothing for a time gets a warning."""
    findings = list(map(inverted_polarity, measurement.inverted))
    for device, rows, columns in _lapses(result, measurement):
        since, until = result.emission_times[rows[[0, -1]]]
        period = f"from {since:.0f} s to {until:.0f} s"
        if np.isfinite(result.arrivals.times[rows][:, columns]).mean() < 0.5:
            text = f"{device}: heard none of the sounds {period}; was it paused or covered?"
            findings.append(Finding("device-lapse", "warning", device, text))
        else:
            text = (
                f"{device} disagrees with the others {period}, so it may have been moved or "
                "paused. Check its position with a tape measure, or record again."
            )
            findings.append(Finding("device-disagrees", "weak", device, text))
    diagnostics = result.diagnostics | {"inverted_microphones": measurement.inverted}
    result = replace(result, inverted_mics=measurement.inverted, diagnostics=diagnostics)
    return result.with_findings(result.findings + findings)


def with_waveforms(result: Calibration, measurement: Measurement) -> Calibration:
    """Unless the result is good, keep the audio of the two worst events and of the best."""
    if result.verdict == "good":
        return result
    heard = np.isfinite(result.arrivals.times).sum(axis=1)
    shown = np.flatnonzero(heard >= heard.max() / 2)
    shown = shown[np.argsort(result.used[shown].sum(axis=1), kind="stable")]
    columns = [result.mic_names.index(name) for name in measurement.devices.mic_names]
    waveforms = []
    for event in sorted({*shown[:2].tolist(), int(shown[-1])}):
        own = measurement.waveforms(event)
        starts = np.full(len(result.mic_names), np.nan)
        samples = np.zeros((len(starts), own.samples.shape[1]), np.float32)
        starts[columns], samples[columns] = own.starts, own.samples
        waveforms.append(own._replace(starts=starts, samples=samples))
    return replace(result, waveforms=waveforms)


def _lapses(
    result: Calibration, measurement: Measurement
) -> Iterator[tuple[str, Array, list[int]]]:
    """Each device with a run of events that it recorded, but that the fit did not use."""
    clocks = clocks_of(result)
    # Guided picks find something even in noise.
    agreeing = result.used & (with_columns(measurement.arrivals, result.mic_names).weights > 0)
    for each in measurement.devices.surveys:
        recording = each.recording
        if recording.name not in clocks:
            continue
        start, end = clocks[recording.name].span(recording.duration)
        rows = np.flatnonzero((result.emission_times > start) & (result.emission_times < end))
        rows = rows[np.argsort(result.emission_times[rows])]
        columns = [result.mic_names.index(name) for name in recording.mic_names]
        heard = agreeing[rows][:, columns].any(axis=1)
        lapse = rows[best_run(np.where(heard, -STRAY_MATCH, 1))]
        if len(lapse) >= max(SHORTEST_LAPSE, LAPSE_SHARE * len(rows)):
            yield recording.name, lapse, columns
