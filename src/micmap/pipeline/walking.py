"""Finding a sound that moves, the played signal or any other, and calibrating from it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from micmap.errors import InputError, listing
from micmap.geometry import DEFAULT_SPEED_OF_SOUND
from micmap.pipeline.inputs import Opened, is_path
from micmap.records import AnyPath, Arrivals, Calibration, Recording

if TYPE_CHECKING:
    from micmap.audio.moving.front_end import Walk
    from micmap.pipeline.listening import Listening


def find_walk(listening: Listening, least_events: int = 5) -> Walk | None:
    """None if the recordings hold none.

    A steady sound is refused unless there are `least_events` still sounds beside it.
    """
    motion, label = listening.options.motion, listening.opened.label
    if listening.options.signal is not None and motion == "still":
        raise InputError("is for a sound that moves; leave out --motion still", argument="signal")
    if motion == "still" or not listening.surveys:
        return None
    from micmap.audio.moving import front_end

    found = _played(listening) or front_end.hear_motion(
        listening.surveys,
        listening.clocks,
        exact=listening.exact or len(listening.surveys) == 1,
        sure=motion == "moving",
        drifting=listening.drifting,
        max_delay=listening.max_delay or 0.0,
        progress=listening.progress,
    )
    if isinstance(found, front_end.Walk):
        return found
    if motion == "moving":
        cause = "found no lasting sound that four or more microphones heard"
        raise InputError(f"{label}: {cause}; leave out --motion moving")
    table = listening.still_sounds() if found.steady and least_events else None
    if found.steady and (len(table.times) if table else 0) < least_events:
        raise InputError(
            f"{label}: the only sound that the devices share is steady and never moves, as from a "
            "fan, which tells nothing of the layout; carry it around, or play the sound from "
            "`micmap signal`"
        )
    return None


def _played(listening: Listening) -> Walk | None:
    from micmap.audio.moving import front_end, playback

    opened, surveys, signal = listening.opened, listening.surveys, listening.options.signal
    given = None if signal is None else _open_signal(opened, signal)
    if (played := given or playback.own_signal_in(surveys)) is None:
        return None
    walk = front_end.hear_signal(
        surveys, played, listening.exact_clocks, listening.drifting, listening.progress
    )
    if given and not walk:
        raise InputError(
            f"{given.path or given.name}: no device in {opened.label} heard this sound; "
            "is it the file that was played?"
        )
    return walk


def solve_walk(
    listening: Listening,
    walk: Walk,
    *,
    speed_of_sound: float,
    shared_clock: bool,
    drift: str,
    planar: bool,
    seed: int,
    method: str = "auto",
    **known: Any,
) -> Calibration:
    """`known` holds the anchors, the distances and `fit_speed_of_sound`."""
    from micmap.pipeline.following import Follower, pose
    from micmap.selfcal.constraints import gather
    from micmap.selfcal.path.solving import solve

    if method != "auto":
        label = listening.opened.label
        raise InputError(f"{label}: holds a walk, and --method is for still sounds only")
    names, present = listening.opened.mic_names, walk.heard.mic_names
    require_microphones(listening.opened, walk, 5)
    constraints, findings = gather(names, planar=planar, **known)
    walk = walk.with_columns(names)
    problem = pose(walk, listening.still_sounds(walk), speed_of_sound, shared_clock)
    follower = Follower(walk, listening.progress)
    result = solve(
        replace(problem, drifting=drift != "off", planar=planar),
        follower,
        walk.heard.clocks,
        names,
        known=constraints,
        optional_drift=drift == "auto" and not any(each.drift_ppm for each in walk.heard.clocks),
        rng=np.random.default_rng(seed),
        progress=listening.progress,
    )
    # The front end has already said why a device has no arrivals.
    absent = set(names) - set(present)
    findings += [each for each in result.findings if each.subject not in absent]
    findings += follower.findings()
    return replace(result, inverted_mics=follower.inverted).with_findings(walk.findings + findings)


def walk_arrivals(listening: Listening) -> Arrivals | None:
    """A row for each point of a walk that several microphones heard; None if there is no walk."""
    if (walk := find_walk(listening, least_events=1)) is None:
        return None
    from micmap.pipeline.following import pose
    from micmap.selfcal.path.results import arrivals_of

    opened = listening.opened
    for finding in walk.findings:
        opened.report(finding)
    text = (
        f"{opened.label}: the sound moves, so each row is a moment of its path; calibrating from "
        "the audio is more exact than from this table, and needs fewer microphones"
    )
    opened.warn("rows-are-a-path", opened.label, text)
    walk = walk.with_columns(opened.mic_names)
    problem = pose(walk, listening.still_sounds(walk), DEFAULT_SPEED_OF_SOUND, False)
    heard = np.count_nonzero(problem.weights, axis=1) > 1
    return arrivals_of(problem.rows(heard), walk.heard.clocks, opened.mic_names)


def _open_signal(opened: Opened, signal: AnyPath | Recording) -> Recording:
    if isinstance(signal, Recording):
        return signal
    if not is_path(signal):
        raise InputError("give an audio file, or a Recording", argument="signal")
    from micmap.formats.audio import load_recordings

    loaded = load_recordings([signal], join=False)
    if len(loaded.recordings) != 1:
        raise InputError(f"{signal}: give the one audio file that was played")
    opened.paths.append(str(signal))
    return loaded.recordings[0]


def require_microphones(opened: Opened, walk: Walk, needed: int) -> None:
    """`needed` is for an unknown sound; a known one needs one fewer."""
    names, least = walk.heard.mic_names, needed - (walk.played is not None)
    if len(names) < least:
        other = f", or {least - 1} with the sound from `micmap signal`" * (walk.played is None)
        raise InputError(
            f"{opened.label}: too few microphones: only {listing(names)} heard the walk, and at "
            f"least {least} are needed{other}"
        )
