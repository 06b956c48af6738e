"""Arrivals on one clock, which the source solvers need, whatever clocks the devices had."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from micmap import selfcal
from micmap.audio.clocks import Clock, clocks_of
from micmap.audio.devices import gather
from micmap.audio.front_end import CLOCK_SLACK, MOST_EVENTS, PICKERS, hear
from micmap.errors import InputError, require_choice
from micmap.geometry import distances
from micmap.pipeline.inputs import Opened
from micmap.pipeline.listening import Events, marked_events, one_clock, review, with_columns
from micmap.pipeline.stations import Stations
from micmap.records import Array, Arrivals, Calibration, Positions, Progress, Recording, device_of

SIGNIFICANT = 5.0  # Standard deviations by which a table's clocks must differ to count as several.
SAME_LENGTH = 1e-3  # s; a file as long as the calibrated one is taken to be that file.


@dataclass(frozen=True)
class Timing:
    opened: Opened
    stations: Stations
    speed: float
    shared_clock: bool
    drift: str
    seed: int
    progress: Progress

    def arrivals(self, events: Events | None, picker: str) -> Arrivals:
        table = self.opened.table
        if table is None:
            return self._from_audio(events, picker)
        if self.stations.calibration:
            return _on_reference(table, clocks_of(self.stations.calibration))
        try:
            fit = self._fit_clocks(table)
        except InputError:
            self.opened.warnings.append(
                f"{self.opened.label}: the events cannot tell whether the microphones share a "
                "clock, so that is assumed; --shared-clock confirms it"
            )
            return table
        offsets = np.abs(fit.clock_offsets) > SIGNIFICANT * fit.clock_offset_std
        if not (offsets.any() or np.nan_to_num(fit.clock_drifts_ppm).any() or fit.clock_jumps):
            return table
        return self._with_fitted(table, fit)

    def _from_audio(self, events: Events | None, picker: str) -> Arrivals:
        require_choice("picker", picker, PICKERS)
        opened, points = self.opened, self.stations.coordinates
        marked = marked_events(opened, events)
        placed = {device_of(opened.mic_names[k]) for k in np.flatnonzero(np.isfinite(points[:, 0]))}
        recordings = [each for each in opened.recordings if each.name in placed]
        reach = reach_of(points, self.speed)
        clocks = self._known_clocks(len(recordings))
        devices = gather(recordings, clocks=clocks, reach=reach, progress=self.progress)
        hearing = hear(
            devices,
            events=marked,
            picker=picker,
            reach=reach,
            every_event=True,
            drifting=clocks is None and self.drift != "off",
            progress=self.progress,
        )
        review(hearing, opened, events)
        table = with_columns(hearing.arrivals, opened.mic_names)
        if clocks is not None:
            return _on_reference(table, clocks)
        try:
            return self._with_fitted(table, self._fit_clocks(table))
        except InputError:
            raise InputError(
                f"{opened.label}: {len(table.times)} events do not determine the devices' clocks; "
                "record more, from different places, or give --shared-clock or a calibration"
            ) from None

    def _known_clocks(self, devices: int) -> Mapping[str, Clock] | None:
        calibration = self.stations.calibration
        if self.shared_clock or devices == 1:
            return one_clock(self.opened)
        if calibration is None:
            return None
        if calibrated_clocks_apply(calibration, self.opened.recordings, self.progress):
            return clocks_of(calibration)
        self.opened.warnings.append(
            f"{self.opened.label}: the devices were restarted after the calibration, "
            "so its clocks do not apply"
        )
        return None

    def _fit_clocks(self, table: Arrivals) -> Calibration:
        points = self.stations.coordinates
        rows = np.unique(np.linspace(0, len(table.times) - 1, MOST_EVENTS).astype(int))
        placed = np.isfinite(points[:, 0])
        weights = table.weights[rows] * placed
        fit = selfcal.solve(
            Arrivals(np.where(placed, table.times[rows], np.nan), table.mic_names, weights),
            speed_of_sound=self.speed,
            drift=self.drift,
            anchors=Positions(table.mic_names, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))),
            seed=self.seed,
            progress=self.progress,
        )
        if fit.verdict == "failed":
            raise InputError(f"{self.opened.label}: no clocks explain the arrivals")
        return fit

    def _with_fitted(self, table: Arrivals, fit: Calibration) -> Arrivals:
        path = self.speed * np.nanmax(fit.clock_offset_std)
        self.opened.warnings.append(
            f"the clocks were fitted to the events, to within {path:.2g} m of path; "
            "the stated uncertainties leave that error out"
        )
        self.opened.warnings.extend(f"the clocks are doubtful: {text}" for text in fit.reasons)
        return _on_reference(table, clocks_of(fit))


def calibrated_clocks_apply(
    calibration: Calibration, recordings: Sequence[Recording], progress: Progress
) -> bool:
    """Whether these are the calibrated recordings, or at least started when those did."""
    clocks = clocks_of(calibration)
    recordings = [each for each in recordings if each.name in clocks]
    lengths = {device.name: device.duration for device in calibration.devices}
    changes = [abs(each.duration - lengths.get(each.name, np.inf)) for each in recordings]
    if len(recordings) < 2 or max(changes) < SAME_LENGTH:
        return True
    reach = reach_of(calibration.mic_positions, calibration.speed_of_sound)
    found = gather(recordings, reach=reach, progress=progress)
    middle = found.surveys[0].recording.duration / 2
    stored = [clocks[each.recording.name] for each in found.surveys]
    gaps = [
        coarse.reading(middle) - clock.against(stored[0]).reading(middle)
        for coarse, clock in zip(found.clocks, stored, strict=True)
    ]
    return bool(np.abs(gaps).max() < reach + CLOCK_SLACK)


def reach_of(points: Array, speed: float) -> float:
    """The longest delay between two of the points, in seconds."""
    return float(np.nanmax(distances(points, points))) / speed


def _on_reference(table: Arrivals, clocks: Mapping[str, Clock]) -> Arrivals:
    """A column without a clock is emptied."""
    times = np.full_like(table.times, np.nan)
    for k, name in enumerate(table.mic_names):
        if clock := clocks.get(device_of(name)):
            times[:, k] = clock.reference_time(table.times[:, k])
    return replace(table, times=times, weights=table.weights * np.isfinite(times))
