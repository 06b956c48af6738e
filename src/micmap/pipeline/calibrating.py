"""`micmap.calibrate`: recordings or an arrival table in, geometry and clocks out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from micmap import selfcal
from micmap.errors import InputError, require_choice, require_seed
from micmap.formats.results import plain
from micmap.geometry import resolve_speed
from micmap.pipeline.inputs import Input, Opened, open_input
from micmap.pipeline.known import known_anchors, known_distances
from micmap.records import AnyPath, Calibration, Positions, Progress, no_progress
from micmap.selfcal.solving import DRIFT_CHOICES

if TYPE_CHECKING:
    from micmap.pipeline.listening import Events


def calibrate(
    source: Input,
    *,
    speed_of_sound: float | None = None,
    temperature: float | None = None,
    method: str = "auto",
    shared_clock: bool = False,
    drift: str = "auto",
    planar: bool = False,
    anchors: AnyPath | Positions | Mapping[str, ArrayLike] | None = None,
    distances: AnyPath | Sequence[tuple[str, str, float]] | None = None,
    fit_speed_of_sound: bool = False,
    events: Events | None = None,
    picker: str = "direct-path",
    seed: int = 0,
    progress: Progress = no_progress,
) -> Calibration:
    """Find where the microphones and sounds were, and how each clock runs.

    `source` is a folder, audio files, `Recording`s, or an `(events, microphones)` table of seconds
    as a file, an array or `Arrivals`. The options are those of `micmap calibrate`. Input that
    cannot be used raises `InputError`; data that fit no geometry give the verdict `failed`.
    """
    speed = resolve_speed(speed_of_sound, temperature)
    require_choice("method", method, selfcal.METHODS)
    require_choice("drift", drift, DRIFT_CHOICES)
    require_seed(seed)
    model = {
        "method": method,
        "shared_clock": shared_clock,
        "drift": drift,
        "planar": planar,
        "fit_speed_of_sound": fit_speed_of_sound,
        "seed": seed,
    }
    opened = open_input(source)
    solve = partial(
        selfcal.solve,
        speed_of_sound=speed,
        anchors=known_anchors(opened, anchors),
        distances=known_distances(opened, distances),
        progress=progress,
        **model,  # type: ignore[arg-type]
    )
    with opened.blamed(anchors=anchors, distances=distances):
        if opened.table is None:
            result = _from_audio(opened, solve, events, picker, shared_clock, drift, progress)
        elif events is None:
            result = solve(opened.table)
        else:
            raise InputError(f"{opened.label}: is an arrival table, and events apply to audio only")

    air = {"speed_of_sound": speed_of_sound, "temperature": temperature}
    known = {"anchors": anchors, "distances": distances, "events": events}
    return replace(
        result,
        warnings=opened.warnings + result.warnings,
        devices=opened.devices,
        inputs=opened.paths,
        settings=plain(air | model | known | {"picker": picker if opened.recordings else None}),
    )


def _from_audio(
    opened: Opened,
    solve: Callable[..., Calibration],
    events: Events | None,
    picker: str,
    shared_clock: bool,
    drift: str,
    progress: Progress,
) -> Calibration:
    from micmap.pipeline.listening import listen, with_columns
    from micmap.pipeline.second_pass import second_pass

    hearing = listen(opened, events, picker, shared_clock, drift != "off", progress)
    result = solve(with_columns(hearing.arrivals, opened.mic_names))
    if picker == "direct-path":
        result = second_pass(result, hearing, solve, progress)
    # The front end has already said why a device has no arrivals.
    left_out = set(opened.mic_names) - set(hearing.arrivals.mic_names)
    return replace(
        result,
        warnings=[text for text in result.warnings if text.partition(": ")[0] not in left_out],
        diagnostics=result.diagnostics | {"inverted_microphones": hearing.inverted},
    )
