"""Arrivals on one clock, which the source solvers need, whatever clocks the devices had."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from micmap.clocks import Clock, clocks_of, device_numbers
from micmap.errors import InputError
from micmap.findings import Finding
from micmap.geometry import LENGTH_UNITS, diameter, distances, length_text
from micmap.pipeline.inputs import Opened
from micmap.pipeline.station_checks import typical_misfit, unit_that_fits, wrong_station
from micmap.pipeline.stations import Stations
from micmap.records import Array, Arrivals, Calibration, Locations, Positions, Progress, device_of
from micmap.sources import locate_sources
from micmap.sources.noise import sample_of

if TYPE_CHECKING:
    from micmap.pipeline.listening import Listening

SIGNIFICANT = 5.0  # Standard deviations by which a table's clocks must differ to count as several.
WORSE = 10.0  # Times the calibration's noise at which a misfit casts doubt on its clocks.
FEWEST_SPOTS = 4  # Sounds from fewer places fit wrong clocks too easily.


class Timed(NamedTuple):
    """Arrivals on one clock, the microphones' positions, and the fit of the clocks if any.

    `joint_factor` holds the errors of those positions and clocks, as in a `Calibration`.
    """

    arrivals: Arrivals
    coordinates: Array
    joint_factor: Array | None = None
    fit: Calibration | None = None

    def qualify(self, found: Locations) -> Locations:
        """The locations, allowing for what fitted clocks took up of the residuals."""
        if self.fit is None:
            return found
        clocks = len(set(device_numbers(found.mic_names)[found.used.any(axis=0)]))
        terms = (clocks - 1) * (1 + np.nan_to_num(self.fit.clock_drifts_ppm).any())
        redundancy = np.maximum(found.used.sum(axis=1) - found.positions.shape[1] - 1, 0).sum()
        widening = redundancy / (redundancy - terms) if redundancy > terms else np.nan
        found = replace(found, covariances=found.covariances * widening)
        if self.fit.verdict != "weak":
            return found
        text, rows = "the fitted clocks are doubtful", np.flatnonzero(found.used.any(axis=1))
        doubts = [Finding("doubtful-clocks", "weak", str(row + 1), text) for row in rows]
        return found.with_findings([*found.findings, *doubts])


@dataclass(frozen=True)
class Timing:
    opened: Opened
    stations: Stations
    speed: float
    shared_clock: bool
    drift: str
    seed: int
    progress: Progress
    listening: Listening | None  # None for a table.

    def scaled(self, size: float) -> Timing:
        """With the positions taken to be in a unit of so many metres."""
        stations = self.stations._replace(coordinates=size * self.stations.coordinates)
        points = stations.coordinates / self.speed
        listening = self.listening and replace(self.listening, points=points)
        return replace(self, stations=stations, listening=listening)

    def arrivals(self) -> Timed:
        table = self.listening.arrivals if self.listening else self.opened.table
        known = not self.listening or self.listening.exact
        assert table is not None
        if self.shared_clock:
            return self._as_given(table)
        if known and self.stations.calibration:
            return self._with_calibrated(table)
        fit = self._fit_clocks(table)
        if fit and (self.listening or _differ(fit)):
            return self._with_fitted(table, fit)
        if self.listening:
            raise InputError(
                f"{self.opened.label}: no clocks could be fitted to its events "
                f"({len(table.times)}); check the microphones' positions, record more sounds from "
                "different places, or give --shared-clock if the devices have one"
            )
        if fit is None:
            cause = "the events cannot tell whether the microphones share a clock"
            self._warn("clock-assumed", f"{cause}, so that is assumed; --shared-clock confirms it")
        return self._as_given(table)

    def unit(self) -> str | None:
        """The positions' unit, if the delays show another than metres."""
        for table in filter(None, self._trial_tables()):
            unit = unit_that_fits(table.times, self.stations.coordinates, self.speed)
            if unit := unit or self._fitted_unit(table):
                return unit
        return None

    def _trial_tables(self) -> Iterator[Arrivals | None]:
        """Arrivals to tell the unit from, since a wrong one misleads the front end.

        On one clock each unit is tried, the smallest first. Several clocks are aligned without
        the positions, as for a calibration.
        """
        if not self.listening:
            yield self.opened.table
            return
        points = self.stations.coordinates / self.speed
        tries = [size * points for size in sorted(LENGTH_UNITS.values())]
        for each in tries if self.shared_clock else [None]:
            yield replace(self.listening, points=each, every_event=False).still_sounds()

    def _fitted_unit(self, table: Arrivals) -> str | None:
        """With several clocks, only self-calibration gives the array's true size."""
        points, fit = self.stations.coordinates, None if self.shared_clock else self._solve(table)
        if fit is None or not _subjects(fit, "known-lengths-unit"):
            return None
        placed = np.isfinite(points[:, 0] + fit.mic_positions[:, 0])
        scale = diameter(fit.mic_positions[placed]) / diameter(points[placed])
        return min(LENGTH_UNITS, key=lambda name: abs(np.log(scale / LENGTH_UNITS[name])))

    def _warn(self, code: str, text: str) -> None:
        self.opened.warn(code, self.opened.label, f"{self.opened.label}: {text}")

    def _as_given(self, table: Arrivals) -> Timed:
        return Timed(table, self.stations.coordinates, self._calibrated_factor(clocks=False))

    def _calibrated_factor(self, *, clocks: bool) -> Array | None:
        """The calibration's `joint_factor`, in the input's order."""
        calibration, points = self.stations.calibration, self.stations.coordinates
        if calibration is None:
            return None
        rows = np.nan_to_num(distances(points, calibration.mic_positions), nan=np.inf).argmin(
            axis=1
        )
        factor = _joint_factor(calibration)[rows]
        factor[:, 3:] *= clocks
        return factor

    def _with_calibrated(self, table: Arrivals) -> Timed:
        """A restart within milliseconds, or an hour of wander, shows only in the arrivals."""
        calibration, points = self.stations.calibration, self.stations.coordinates
        assert calibration is not None
        table = _on_reference(table, clocks_of(calibration))
        sample = table.times[sample_of(len(table.times))]
        misfit = typical_misfit(locate_sources(sample, points, speed_of_sound=self.speed))
        fit = None if misfit <= WORSE * calibration.noise else self._fit_clocks(table)
        if fit is None or not _differ(fit):
            return Timed(table, points, self._calibrated_factor(clocks=True))
        cause = "the devices were restarted, or their clocks have wandered"
        self._warn("clocks-changed", f"the calibration's clocks no longer hold; {cause}")
        return self._with_fitted(table, fit)

    def _solve(self, table: Arrivals) -> Calibration | None:
        """Self-calibration, with every microphone as an anchor."""
        from micmap import selfcal

        points, rows = self.stations.coordinates, sample_of(len(table.times))
        placed = np.isfinite(points[:, 0])
        times, weights = np.where(placed, table.times[rows], np.nan), table.weights[rows] * placed
        anchors = Positions(table.mic_names, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
        if len(rows) < FEWEST_SPOTS:
            return None
        try:
            return selfcal.solve(
                Arrivals(times, table.mic_names, weights),
                speed_of_sound=self.speed,
                drift=self.drift,
                anchors=anchors,
                seed=self.seed,
                progress=self.progress,
            )
        except InputError:
            return None

    def _fit_clocks(self, table: Arrivals) -> Calibration | None:
        """None if the events are too few, or if no clocks explain them with these positions."""
        fit = self._solve(table)
        if fit is None or fit.verdict == "failed" or _subjects(fit, "known-lengths-unit"):
            return None
        return fit if fit.distinct_spots >= FEWEST_SPOTS else None

    def _with_fitted(self, table: Arrivals, fit: Calibration) -> Timed:
        """The clock of a wrong station belongs to the place that the fit gave it."""
        path = length_text(self.speed * np.nanmax(fit.clock_offset_std))
        text = f"the clocks were fitted to the events, to within {path} of path"
        self.opened.warn("clocks-fitted", "", text)
        points = self.stations.coordinates.copy()
        for name in _subjects(fit, "wrong-anchor"):
            mic = fit.mic_names.index(name)
            place = fit.mic_positions[mic, : points.shape[1]]
            move = float(np.linalg.norm(place - points[mic]))
            self.opened.report(wrong_station(name, move, "it was taken to be where they put it"))
            points[mic] = place
        factors = [_joint_factor(fit), self._calibrated_factor(clocks=False)]
        factor = np.concatenate([each for each in factors if each is not None], axis=2)
        return Timed(_on_reference(table, clocks_of(fit)), points, factor, fit)


def _subjects(fit: Calibration, code: str) -> list[str]:
    return [finding.subject for finding in fit.findings if finding.code == code]


def _joint_factor(calibration: Calibration) -> Array:
    """For a result saved without one, each position and each device's clock is independent."""
    if calibration.joint_factor is not None:
        return calibration.joint_factor
    count = len(calibration.mic_names)
    variances, axes = np.linalg.eigh(np.nan_to_num(calibration.mic_covariances))
    factor, mics = np.zeros((count, 5, count, 5)), np.arange(count)
    factor[mics, :3, mics, :3] = axes * np.sqrt(np.maximum(variances, 0))[:, None]
    devices = device_numbers(calibration.mic_names)
    factor[mics, 3, devices, 3] = calibration.clock_offset_std
    factor[mics, 4, devices, 4] = calibration.clock_drift_std_ppm
    return factor.reshape(count, 5, -1)


def _differ(fit: Calibration) -> bool:
    """Whether the fit shows more than one clock."""
    offsets = np.abs(fit.clock_offsets) > SIGNIFICANT * fit.clock_offset_std
    return bool(offsets.any() or np.nan_to_num(fit.clock_drifts_ppm).any() or fit.clock_jumps)


def _on_reference(table: Arrivals, clocks: Mapping[str, Clock]) -> Arrivals:
    """A column without a clock is emptied."""
    times = np.full_like(table.times, np.nan)
    for k, name in enumerate(table.mic_names):
        if clock := clocks.get(device_of(name)):
            times[:, k] = clock.reference_time(table.times[:, k])
    return replace(table, times=times, weights=table.weights * np.isfinite(times))
