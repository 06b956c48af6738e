"""`micmap.locate`: recordings or an arrival table, and known microphones, in; sources out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from micmap import sources
from micmap.errors import require_choice, require_seed
from micmap.formats.results import plain
from micmap.geometry import resolve_speed
from micmap.pipeline.inputs import Input, is_path, open_input
from micmap.pipeline.misfits import remarks
from micmap.pipeline.stations import Mics, open_stations
from micmap.records import Locations, Progress, no_progress
from micmap.threads import one_blas_thread

if TYPE_CHECKING:
    from micmap.pipeline.listening import Events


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
    seed: int = 0,
    progress: Progress = no_progress,
) -> Locations:
    """Locate every event's source, given the microphones' positions.

    `source` is as for `calibrate`. `mics` is a calibration, a position table or a dict, matched by
    name; or a bare `(microphones, 2 or 3)` array, taken in order. Clocks come from the calibration
    or from `shared_clock`, or are fitted to the events; a bare table with bare positions is on one
    clock. `robust` rejects outliers, by default for audio only. `noise`, `side`, `start`, `pairs`
    and `iterations` are those of `micmap.sources.locate_sources`.
    """
    require_choice("method", method, sources.METHODS)
    require_seed(seed)
    opened = open_input(source, marked=events is not None, check_unit=False)
    stations = open_stations(opened, mics)
    if stations.calibration and speed_of_sound is None and temperature is None:
        speed = stations.calibration.speed_of_sound
    else:
        speed = resolve_speed(speed_of_sound, temperature)

    timed = None
    if opened.table is not None and (shared_clock or not stations.named):
        arrivals = opened.table
    else:
        from micmap.pipeline.timing import Timing

        timing = Timing(opened, stations, speed, shared_clock, drift, seed, progress)
        timed = timing.arrivals(events, picker)
        arrivals = timed.arrivals

    robust = opened.table is None if robust is None else robust
    found = sources.locate_sources(
        arrivals.times,
        stations.coordinates,
        method=method,
        speed_of_sound=speed,
        noise=noise,
        weights=arrivals.weights if np.ptp(arrivals.weights) else None,
        robust=robust,
        side=side,
        start=start,
        pairs=pairs,
        iterations=iterations,
        mic_names=stations.names,
        seed=seed,
    )
    found = timed.qualify(found) if timed else found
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
        "events": events,
        "picker": picker if opened.recordings else None,
        "seed": seed,
    }
    unsaid = [] if stations.named else found.warnings  # Both list the unplaced microphones.
    warnings = [*opened.warnings, *unsaid, *remarks(found, arrivals.times)]
    return replace(found, warnings=warnings, inputs=opened.paths, settings=plain(settings))
