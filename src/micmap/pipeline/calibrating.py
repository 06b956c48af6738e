"""`micmap.calibrate`: recordings or an arrival table in, geometry and clocks out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from micmap import selfcal
from micmap.errors import InputError, require_choice, require_seed
from micmap.findings import Finding
from micmap.formats.results import plain
from micmap.geometry import resolve_speed
from micmap.pipeline.audio_options import AudioOptions, Events
from micmap.pipeline.inputs import Input, Opened, Skip, is_path, open_input
from micmap.pipeline.known import known_anchors, known_distances
from micmap.pipeline.walking import find_walk, solve_walk
from micmap.records import (
    AnyPath,
    Arrivals,
    Calibration,
    Positions,
    Progress,
    Recording,
    device_of,
    no_progress,
)
from micmap.selfcal.solving import DRIFT_CHOICES
from micmap.threads import one_blas_thread

if TYPE_CHECKING:
    from micmap.pipeline.listening import Listening

# A wrong assumption spoils a result in ways that look like too little data.
ASSUMPTIONS = {
    "shared_clock": Finding(
        "check-shared-clock",
        "weak",
        "",
        "If the devices did not start on the same sample, leave out --shared-clock.",
    ),
    "planar": Finding(
        "check-planar",
        "weak",
        "",
        "If the microphones are not all in one plane, leave out --planar.",
    ),
}


@one_blas_thread()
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
    skip: Skip = (),
    band: Sequence[float] | None = None,
    signal: AnyPath | Recording | None = None,
    motion: str = "auto",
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
    audio = AudioOptions(events, picker, band, signal, motion)
    opened = open_input(source, marked=events is not None, skip=skip)
    settings: dict[str, Any] = {
        "method": method,
        "shared_clock": shared_clock,
        "drift": drift,
        "planar": planar,
        "fit_speed_of_sound": fit_speed_of_sound,
        "seed": seed,
    }
    options = settings | {
        "speed_of_sound": speed,
        "anchors": known_anchors(opened, anchors),
        "distances": known_distances(opened, distances),
        "progress": progress,
    }
    files = {"anchors": anchors, "distances": distances}

    if opened.table is None:
        from micmap.pipeline.listening import Listening

        settled, drifting = audio.settled(method != "auto"), drift != "off"
        heard = Listening.to(opened, opened.recordings, settled, shared_clock, drifting, progress)
        result = _from_audio(heard, options, files)
    else:
        audio.refuse_for_table(opened)
        result = _solve(opened, options, files, opened.table)

    settings |= files | {"speed_of_sound": speed_of_sound, "temperature": temperature}
    settings |= audio.settings(opened)
    result = opened.annotate(replace(result, devices=opened.devices, settings=plain(settings)))
    doubted = [ASSUMPTIONS[option] for option in ASSUMPTIONS if settings[option]]
    findings = opened.findings + result.findings
    return result.with_findings(findings + doubted * (result.verdict != "good"))


def _from_audio(
    listening: Listening, options: dict[str, Any], files: Mapping[str, object]
) -> Calibration:
    """A sound whose path cannot be followed may yet do as a series of still ones."""
    opened, motion = listening.opened, listening.options.motion
    with _naming(files):
        if not (walk := find_walk(listening)):
            return _from_still_sounds(listening, partial(_solve, opened, options, files))
        own = {key: options[key] for key in options.keys() - {"progress"}}
        result = solve_walk(listening, walk, **own)
    if result.verdict == "failed" and motion == "auto" and walk.played is None:
        before = list(opened.findings)
        with suppress(InputError):
            still = _from_still_sounds(listening, partial(_solve, opened, options, files))
            if still.verdict != "failed":
                return still
        opened.findings = before
    listening.report()
    return result


def _from_still_sounds(listening: Listening, solve: Callable[..., Calibration]) -> Calibration:
    from micmap.pipeline.device_faults import with_device_faults, with_waveforms
    from micmap.pipeline.second_pass import second_pass

    opened, measurement = listening.opened, listening.measurement
    solve = partial(solve, drifts_ppm=measurement.known_drifts_ppm)
    result = solve(listening.arrivals)
    if listening.options.picker != "gcc-phat":
        result, measurement = second_pass(result, measurement, solve, listening.progress)
        outdated = listening.measurement.findings
        opened.findings = [f for f in opened.findings if f not in outdated] + measurement.findings
    # The front end has already said why a device has no arrivals.
    left_out = set(opened.mic_names) - set(measurement.arrivals.mic_names)
    result = result.with_findings(each for each in result.findings if each.subject not in left_out)
    return with_waveforms(with_device_faults(result, measurement), measurement)


def _solve(
    opened: Opened,
    options: dict[str, Any],
    files: Mapping[str, object],
    arrivals: Arrivals,
    **more: Any,
) -> Calibration:
    """The solver's complaint gains the input's name, and what was lost on the way to it."""
    with _naming(files):
        try:
            return selfcal.solve(arrivals, **options, **more)
        except InputError as error:
            if error.argument in files:
                raise
            absent = set(opened.mic_names) - set(
                np.compress(arrivals.weights.any(axis=0), arrivals.mic_names)
            )
            subjects = absent | set(map(device_of, absent))
            lost = [
                f.text
                for f in opened.findings
                if f.subject in subjects or f.code == "sounds-unclear"
            ]
            raise InputError("; ".join([f"{opened.label}: {error}", *lost[:2]])) from None


@contextmanager
def _naming(files: Mapping[str, object]) -> Iterator[None]:
    """Put a file's name in place of its argument's, as the solvers know no files."""
    try:
        yield
    except InputError as error:
        if not is_path(path := files.get(error.argument)):
            raise
        raise InputError(f"{path}: {error.cause}") from None
