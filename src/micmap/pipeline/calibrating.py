"""`micmap.calibrate`: recordings or an arrival table in, geometry and clocks out."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from micmap import selfcal
from micmap.errors import InputError, require_choice, require_seed
from micmap.formats.results import plain
from micmap.geometry import resolve_speed
from micmap.pipeline.inputs import Input, Opened, is_path, open_input
from micmap.pipeline.known import known_anchors, known_distances
from micmap.records import AnyPath, Arrivals, Calibration, Positions, Progress, no_progress
from micmap.selfcal.solving import DRIFT_CHOICES
from micmap.threads import one_blas_thread

if TYPE_CHECKING:
    from micmap.pipeline.listening import Events

# A wrong assumption spoils a result in ways that look like too little data.
ASSUMPTIONS = {
    "shared_clock": "If the devices did not start on the same sample, leave out --shared-clock.",
    "planar": "If the microphones are not all in one plane, leave out --planar.",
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
    opened = open_input(source, marked=events is not None)
    settings: dict[str, Any] = {
        "method": method,
        "shared_clock": shared_clock,
        "drift": drift,
        "planar": planar,
        "fit_speed_of_sound": fit_speed_of_sound,
        "seed": seed,
    }
    known: dict[str, Any] = {
        "anchors": known_anchors(opened, anchors),
        "distances": known_distances(opened, distances),
    }

    def solve(arrivals: Arrivals, start: Calibration | None = None) -> Calibration:
        try:
            return selfcal.solve(
                arrivals, speed_of_sound=speed, start=start, progress=progress, **known, **settings
            )
        except InputError as error:
            raise _blame(error, opened, {"anchors": anchors, "distances": distances}) from None

    if opened.table is None:
        result = _from_audio(opened, solve, events, picker, shared_clock, drift, progress)
    else:
        result = solve(opened.table)

    if result.verdict != "good":
        hints = [hint for option, hint in ASSUMPTIONS.items() if settings[option]]
        result = replace(result, reasons=result.reasons + hints)

    settings |= {
        "speed_of_sound": speed_of_sound,
        "temperature": temperature,
        "anchors": anchors,
        "distances": distances,
        "events": events,
        "picker": picker if opened.recordings else None,
    }
    return replace(
        result,
        warnings=opened.warnings + result.warnings,
        devices=opened.devices,
        inputs=opened.paths,
        settings=plain(settings),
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
    from micmap.pipeline.remarks import with_remarks
    from micmap.pipeline.second_pass import second_pass

    hearing = listen(opened, events, picker, shared_clock, drift != "off", progress)
    result = solve(with_columns(hearing.arrivals, opened.mic_names))
    if picker == "direct-path":
        result = second_pass(result, hearing, solve, progress)
    # The front end has already said why a device has no arrivals.
    left_out = set(opened.mic_names) - set(hearing.arrivals.mic_names)
    unsaid = [text for text in result.warnings if text.partition(": ")[0] not in left_out]
    return with_remarks(replace(result, warnings=unsaid), hearing)


def _blame(error: InputError, opened: Opened, files: Mapping[str, object]) -> InputError:
    """The solver's complaint with the file's name, which the solver does not know."""
    argument, _, cause = str(error).partition(": ")
    if argument in files:
        return InputError(f"{files[argument] if is_path(files[argument]) else argument}: {cause}")
    left_out = [text for text in opened.warnings if text.endswith("left out")]
    return InputError("; ".join([f"{opened.label}: {error}", *left_out[:1]]))
