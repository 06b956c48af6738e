"""From an arrival table to a problem: what is usable, and whether it is enough."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from micmap.clocks import MAX_DRIFT_PPM, PPM, device_numbers
from micmap.errors import InputError
from micmap.estimation.loss import masked_median
from micmap.records import Array, Arrivals
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.model import SOURCE_UNKNOWNS, Problem
from micmap.selfcal.search.trend import rough_trend

AMPLE_REDUNDANCY = 10  # Equations beyond the unknowns; with fewer, small residuals prove little.
SHORTEST_DRIFT_SPAN = 5.0  # s; rows closer than this have origins of their own, not real times.
SAME_ARRIVAL = 0.1  # m; a nearer second choice would only let the fit follow the noise.
ECHOED = 0.2  # Share of an event's picks with an earlier second choice; it may then be an echo.
WANDER_PACE = (45.0, 8)  # The seconds and the events that each degree of a clock's curve needs.


@dataclass(frozen=True, eq=False)
class Timeline:
    """The constants taken out of a table: `time = rate * (row + column + range / speed)`."""

    rows: Array  # (events,), s
    columns: Array  # (microphones,), s, equal within a device
    middle: float  # s, among the rows
    half_span: float  # s
    speed: float
    rates: Array  # (microphones,), of the clocks as far as they are known beforehand

    @classmethod
    def of(cls, times: Array, heard: Array, devices: Array, speed: float, rates: Array) -> Timeline:
        """Median polish, spreading outwards from the fullest column across any gaps."""
        times, columns = times / rates, np.zeros(len(devices))
        placed = devices == devices[heard.sum(axis=0).argmax()]
        for _ in range(len(devices)):
            rows = masked_median(times - columns, heard & placed, axis=1)
            linked = heard & (heard & placed).any(axis=1, keepdims=True)
            columns = _device_medians(times - rows[:, None], linked, devices)
            reached = np.isin(devices, devices[linked.any(axis=0)])
            if (reached == placed).all():
                break
            placed = reached
        rows = masked_median(times - columns, heard, axis=1)
        low, high = np.quantile(live := rows[heard.any(axis=1)], [0.05, 0.95])
        low, high = np.clip([live.min(), live.max()], 2 * low - high, 2 * high - low)
        return cls(rows, columns, (low + high) / 2, max((high - low) / 2, 1e-3), speed, rates)

    @property
    def shows_time(self) -> bool:
        return 2 * self.half_span >= SHORTEST_DRIFT_SPAN

    @property
    def drift_unit(self) -> float:
        """The drift term, in metres, of a clock that runs at twice the rate."""
        return self.speed * self.half_span

    def ranges(self, times: Array, heard: Array) -> Array:
        delays = times / self.rates - self.rows[:, None] - self.columns
        return np.where(heard, delays * self.speed, 0.0)

    def times(self, ranges: Array) -> Array:
        """Each arrival's own time, from -1 to 1, which makes drift exactly linear in the model."""
        own = np.clip(ranges / self.drift_unit, -1, 1)
        return (self.rows[:, None] - self.middle) / self.half_span + own

    def most_degree(self, problem: Problem) -> int:
        """The highest degree of clock that the table could support, where it may drift at all."""
        events = np.median(problem.heard.sum(axis=0)[problem.live_mics])
        most = int(min(2 * self.half_span / WANDER_PACE[0], events / WANDER_PACE[1], 12))
        while most > 1 and replace(problem, degree=most).redundancy < problem.redundancy / 2:
            most -= 1
        return problem.degree and max(most, 1)

    def rates_and_origins(self, clocks: Array) -> tuple[Array, Array]:
        """Each offset and drift as `device_time = rate * mean_time + origin`."""
        slowing = clocks[:, 1] / self.drift_unit
        rates = 1 / (1 - slowing)
        origins = self.columns + rates * (clocks[:, 0] / self.speed - slowing * self.middle)
        return self.rates * rates, self.rates * origins


def _device_medians(values: Array, mask: Array, devices: Array) -> Array:
    by_mic = masked_median(values, mask, axis=0)
    same = (devices[:, None] == devices) & mask.any(axis=0)
    return masked_median(by_mic[None], same, axis=1)


def pose(
    arrivals: Arrivals,
    speed: float,
    shared_clock: bool,
    drift: str,
    planar: bool,
    constraints: Constraints,
    drifts_ppm: Mapping[str, float] | None = None,
) -> tuple[Problem, Timeline]:
    """The problem, with drift wherever it may be fitted, and the constants taken out of it."""
    devices, zeros = (
        device_numbers(arrivals.mic_names, shared_clock),
        np.zeros(arrivals.times.shape),
    )
    heard = (arrivals.weights > 0) & np.isfinite(arrivals.times)
    problem = Problem(zeros, 1.0 * heard, devices, zeros, planar=planar, constraints=constraints)
    heard = usable(problem)
    _require_enough(problem, heard)

    rates = 1 + PPM * np.array([(drifts_ppm or {}).get(name, 0.0) for name in arrivals.mic_names])
    timeline = Timeline.of(arrivals.times, heard, devices, speed, rates[devices])
    ranges = timeline.ranges(arrivals.times, heard)
    weights = np.where(heard, arrivals.weights / np.median(arrivals.weights[heard]), 0.0)
    times, names = timeline.times(ranges), arrivals.mic_names
    problem = replace(problem, ranges=ranges, weights=weights, times=times, mic_names=names)
    others = _choices_of_echoed_events(arrivals, heard, speed)
    problem = replace(problem, direct_db=arrivals.direct_db, alternatives=others)
    if constraints.fit_speed and not problem.live_constraints.equations(problem.mic_dimensions):
        raise InputError(
            "fitting the speed of sound needs known lengths between working microphones"
        )
    several, timed = len(set(devices[problem.live_mics])) > 1, timeline.shows_time
    if several and drift == "on":
        if not timed:
            raise InputError(
                "drift: the table's rows span under 5 s, so they are not times on the "
                "devices' clocks; give real times, or leave drift on auto"
            )
        _require_enough(replace(problem, degree=1), heard)
    if several and timed:
        drifting = drift != "off" and replace(problem, degree=1).redundancy > 0
        prior = PPM * MAX_DRIFT_PPM * timeline.drift_unit
        problem = replace(problem, degree=int(drifting), drift_prior=prior)
    return replace(problem, spread=rough_trend(problem).spread), timeline


def _choices_of_echoed_events(arrivals: Arrivals, heard: Array, speed: float) -> Array | None:
    """`Problem.alternatives`. Those of all events would let a hidden microphone fit its echoes."""
    if arrivals.alternatives is None:
        return None
    others = heard * np.nan_to_num(speed * (arrivals.alternatives - arrivals.times))
    others *= np.abs(others) > SAME_ARRIVAL
    others[(others < 0).sum(axis=1) < ECHOED * heard.sum(axis=1)] = 0
    return others if others.any() else None


def usable(problem: Problem) -> Array:
    """The arrivals of the points that have more of them than unknowns."""
    heard = problem.weights > 0
    while True:
        events = heard.sum(axis=1, keepdims=True) > SOURCE_UNKNOWNS
        kept = heard & events & (heard.sum(axis=0) > problem.mic_unknowns)
        if (kept == heard).all():
            return heard
        heard = kept


def events_for(problem: Problem, redundancy: int) -> int:
    """How many events, each heard by every microphone, leave that much redundancy."""
    each = int(problem.live_mics.sum()) - SOURCE_UNKNOWNS
    least = math.ceil((problem.shared_unknowns + redundancy) / each)
    return max(least, int(problem.mic_unknowns[problem.live_mics].max()) + 1)


def _require_enough(problem: Problem, kept: Array) -> None:
    if kept.any() and problem.only(kept).redundancy > 0:
        return
    count, events = int(problem.live_mics.sum()), int(problem.live_events.sum())
    if count <= SOURCE_UNKNOWNS:
        raise InputError(
            f"too few microphones: {count} have arrivals, and at least {SOURCE_UNKNOWNS + 1} are "
            "needed (8 or more work well)"
        )
    least = events_for(problem, 1)
    cause = "too few events" if events < least else "too many gaps"
    raise InputError(
        f"{cause}: {count} microphones need at least {least} events that all of them heard "
        f"({2 * events_for(problem, AMPLE_REDUNDANCY)} or more work well); there are "
        f"{np.count_nonzero(problem.weights)} arrivals of {events} event{'s' * (events != 1)}"
    )
