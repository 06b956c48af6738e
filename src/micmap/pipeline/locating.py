"""`micmap.locate`: recordings or an arrival table, and known microphones, in; sources out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from micmap import sources
from micmap.errors import InputError, require_choice, require_seed
from micmap.formats.results import plain
from micmap.geometry import LENGTH_UNITS, diameter, resolve_speed
from micmap.pipeline.audio_options import AudioOptions, Events
from micmap.pipeline.inputs import Input, Opened, Skip, is_path, open_input
from micmap.pipeline.reference_clock import Timed, Timing
from micmap.pipeline.station_checks import Sample, station_findings
from micmap.pipeline.stations import Mics, Stations, open_stations
from micmap.pipeline.walking import find_walk
from micmap.records import AnyPath, Locations, Progress, Recording, device_of, no_progress
from micmap.threads import one_blas_thread

if TYPE_CHECKING:
    from micmap.pipeline.listening import Listening

Attempt = tuple[Locations, Sample | None]  # A path has no sample of events.

WIDE = 1000.0  # m. Listening across more is slow, and such figures are often millimetres.


@one_blas_thread()
def locate(
    source: Input,
    mics: Mics,
    *,
    method: str = "toa",
    speed_of_sound: float | None = None,
    temperature: float | None = None,
    robust: bool | None = None,
    noise: ArrayLike | None = None,
    side: str | Sequence[float] | None = None,
    start: ArrayLike | None = None,
    pairs: str = "star",
    iterations: int | None = None,
    shared_clock: bool = False,
    drift: str = "auto",
    events: Events | None = None,
    picker: str = "direct-path",
    band: Sequence[float] | None = None,
    signal: AnyPath | Recording | None = None,
    motion: str = "auto",
    skip: Skip = (),
    seed: int = 0,
    progress: Progress = no_progress,
) -> Locations:
    """Locate every event's source, given the microphones' positions.

    `source` is as for `calibrate`. `mics` is a calibration, a position table or a dict, matched by
    name; or a bare `(microphones, 2 or 3)` array, taken in order. Clocks come from the calibration
    or from `shared_clock`, or are fitted to the events; a bare table with bare positions is on one
    clock. `robust` rejects outliers, by default for audio only. `noise`, `side`, `start`, `pairs`
    and `iterations` are those of `micmap.sources.locate_sources`. A source that moves gives
    a path, whose points take the place of events.
    """
    require_choice("method", method, sources.METHODS)
    require_choice("drift", drift, ("auto", "on", "off"))
    require_seed(seed)
    audio = AudioOptions(events, picker, band, signal, motion)
    opened = open_input(source, marked=events is not None, check_unit=False, skip=skip)
    stations = open_stations(opened, mics)
    if stations.calibration and speed_of_sound is None and temperature is None:
        speed = stations.calibration.speed_of_sound
    else:
        speed = resolve_speed(speed_of_sound, temperature)

    robust = opened.table is None if robust is None else robust
    solve = partial(
        sources.locate_sources,
        method=method,
        speed_of_sound=speed,
        noise=noise,
        robust=robust,
        side=side,
        start=start,
        pairs=pairs,
        iterations=iterations,
        seed=seed,
    )
    one_clock, listening = shared_clock or not stations.named, None
    if opened.recordings:
        settled = audio.settled((method, pairs) != ("toa", "star") or start is not None)
        one_clock = shared_clock or len(_placed_recordings(opened, stations)) == 1
        listening = _listening(opened, stations, speed, settled, one_clock, drift, progress)
    else:
        audio.refuse_for_table(opened)

    def attempt(timing: Timing) -> Attempt:
        if timing.listening and (walk := find_walk(timing.listening, least_events=0)):
            from micmap.pipeline.path_locating import locate_walk

            return locate_walk(timing.listening, walk, timing.stations, speed, side, seed), None
        return _located(timing.arrivals(), solve)

    timing = Timing(opened, stations, speed, one_clock, drift, seed, progress, listening)
    found, sample = _in_the_right_unit(timing, attempt)
    settings = {
        "mics": mics if is_path(mics) else None,
        "method": method,
        "speed_of_sound": speed_of_sound,
        "temperature": temperature,
        "robust": robust,
        "noise": noise if noise is not None and np.ndim(noise) < 2 else None,
        "side": side,
        "pairs": pairs,
        "iterations": iterations,
        "shared_clock": shared_clock,
        "drift": drift,
        **audio.settings(opened),
        "seed": seed,
    }
    # Named positions have had their gaps reported already.
    own = [each for each in found.findings if not (stations.named and each.code == "no-position")]
    faults = station_findings(sample, robust) if sample else []
    found = found.with_findings([*dict.fromkeys(opened.findings), *faults, *own])
    return opened.annotate(replace(found, settings=plain(settings)))


def _placed_recordings(opened: Opened, stations: Stations) -> list[Recording]:
    """Those that have a microphone with a position."""
    names = np.compress(np.isfinite(stations.coordinates[:, 0]), stations.names)
    return [each for each in opened.recordings if each.name in set(map(device_of, names))]


def _listening(
    opened: Opened,
    stations: Stations,
    speed: float,
    audio: AudioOptions,
    one_clock: bool,
    drift: str,
    progress: Progress,
) -> Listening:
    from micmap.pipeline.calibrated_clocks import with_calibrated_clocks
    from micmap.pipeline.listening import Listening

    recordings = _placed_recordings(opened, stations)
    listening = Listening.to(opened, recordings, audio, one_clock, drift != "off", progress)
    listening = replace(listening, points=stations.coordinates / speed, every_event=True)
    if stations.calibration and not one_clock:
        return with_calibrated_clocks(listening, stations.calibration)
    return listening


def _in_the_right_unit(timing: Timing, attempt: Callable[[Timing], Attempt]) -> Attempt:
    """Locate in metres, unless the delays show that the positions are in another unit."""
    opened, stations, listening = timing.opened, timing.stations, timing.listening
    if stations.calibration:
        return attempt(timing)
    findings, paths, find_unit = len(opened.findings), len(opened.paths), cache(timing.unit)
    unit = find_unit() if listening and diameter(stations.coordinates) > WIDE else None
    if unit is None:
        try:
            found, sample = attempt(timing)
        except InputError:
            if (unit := find_unit()) is None:
                raise
        else:
            exact = timing.shared_clock and not listening  # Then the delays show a wrong unit.
            suspect = sample and (
                sample.has_short_delays or not (exact or sample.agreeing.mean() > 0.5)
            )
            if not suspect or (unit := find_unit()) is None:
                return found, sample
    del opened.findings[findings:], opened.paths[paths:]
    text = f"the delays show that the positions are in {unit}; all results are in metres"
    opened.warn("positions-unit", "", text)
    return attempt(timing.scaled(LENGTH_UNITS[unit]))


def _located(timed: Timed, solve: Callable[..., Locations]) -> Attempt:
    table = timed.arrivals
    found = solve(
        table.times,
        timed.coordinates,
        weights=table.weights if np.ptp(table.weights) else None,
        mic_names=table.mic_names,
        joint_factor=timed.joint_factor,
    )
    return timed.qualify(found), Sample.of(table, found)
