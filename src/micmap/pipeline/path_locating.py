"""`locate` for a sound that moves: its path, given the microphones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from micmap.errors import InputError
from micmap.findings import Finding, texts
from micmap.geometry import principal_axes
from micmap.pipeline.stations import Stations
from micmap.pipeline.walking import require_microphones, solve_walk
from micmap.records import Array, Locations, Positions
from micmap.selfcal.constraints import span

if TYPE_CHECKING:
    from micmap.audio.moving.front_end import Walk
    from micmap.pipeline.listening import Listening


def locate_walk(
    listening: Listening,
    walk: Walk,
    stations: Stations,
    speed: float,
    side: str | Sequence[float] | None,
    seed: int,
) -> Locations:
    axes = stations.coordinates.shape[1]
    mics = np.pad(stations.coordinates, ((0, 0), (0, 3 - axes)))
    placed = np.isfinite(mics).all(axis=1)
    flat = span(mics[placed]) < 3
    if listening.exact:
        found = _with_known_clocks(listening, walk, stations, mics, speed, flat, seed)
    else:
        found = _with_fitted_clocks(listening, walk, mics, speed, flat, seed)
    if flat and axes == 3:
        found = _on_one_side(found, mics[placed], side)
    found = replace(
        found,
        positions=found.positions[:, :axes],
        covariances=found.covariances[:, :axes, :axes],
        mic_positions=stations.coordinates,
    )
    listening.report()
    return found.with_findings([*found.findings, *_lost(found)])


def _with_known_clocks(
    listening: Listening,
    walk: Walk,
    stations: Stations,
    mics: Array,
    speed: float,
    flat: bool,
    seed: int,
) -> Locations:
    from micmap.pipeline.following import Follower, pose
    from micmap.selfcal.path.locating import follow

    opened = listening.opened
    require_microphones(opened, walk, 4)
    exact, heard = next(filter(None, listening.clocks)), walk.heard
    start = float(exact.reference_time(heard.clocks[0].reading(0.0)))
    walk = walk.with_columns(opened.mic_names)
    problem = pose(walk, listening.still_sounds(walk), speed, shared_clock=True)
    mic_std = np.nanmean(stations.calibration.mic_std) if stations.calibration else 0.0
    follower, rng = Follower(walk, listening.progress), np.random.default_rng(seed)
    found = follow(problem, follower, mics, float(mic_std), flat, rng)
    if found is None:
        raise InputError(
            f"{opened.label}: no path fits these microphones; check their positions, their unit "
            "and their clocks"
        )
    times = found.emission_times + start
    return replace(found, emission_times=times, mic_names=opened.mic_names, findings=walk.findings)


def _with_fitted_clocks(
    listening: Listening, walk: Walk, mics: Array, speed: float, flat: bool, seed: int
) -> Locations:
    """Self-calibration, with every microphone as an anchor."""
    opened = listening.opened
    result = solve_walk(
        listening,
        walk,
        speed_of_sound=speed,
        shared_clock=False,
        drift="auto" if listening.drifting else "off",
        planar=flat,
        seed=seed,
        anchors=Positions(opened.mic_names, mics),
        distances=(),
        fit_speed_of_sound=False,
    )
    if not np.isfinite(result.source_positions).any():
        cause = texts(result.findings, "failed", "weak")[0]
        raise InputError(f"{opened.label}: the devices' clocks cannot be fitted. {cause}")
    said = [
        each._replace(severity="warning") for each in result.findings if each.severity != "note"
    ]
    return Locations(
        method="path",
        speed_of_sound=speed,
        positions=result.source_positions,
        covariances=result.source_covariances,
        emission_times=result.emission_times,
        residuals=result.residuals,
        used=result.used,
        converged=np.isfinite(result.source_positions[:, 0]),
        reasons=[],
        mic_names=result.mic_names,
        mic_positions=mics,
        findings=said,
        walks=result.walks,
    )


def _on_one_side(found: Locations, mics: Array, side: str | Sequence[float] | None) -> Locations:
    """A flat array cannot tell a path from its mirror image."""
    centre, _, axes = principal_axes(mics)
    toward: Array = np.array([0.0, 0.0, -1.0 if isinstance(side, str) and side == "below" else 1.0])
    if not (side is None or isinstance(side, str)):
        toward = np.asarray(side, float) - centre
    normal = axes[2] * (1 if axes[2] @ toward >= 0 else -1)
    wrong = ((found.positions - centre) @ normal < 0)[:, None, None]
    mirrors = np.eye(3) - 2 * wrong * np.outer(normal, normal)
    text = (
        "the microphones lie in one plane, so the path may as well be its mirror image; it is put "
        "above them, and --side chooses"
    )
    return replace(
        found,
        positions=centre + (mirrors @ (found.positions - centre)[..., None])[..., 0],
        covariances=mirrors @ found.covariances @ mirrors,
        findings=found.findings + [Finding("path-side-open", "warning", "", text)] * (side is None),
    )


def _lost(found: Locations) -> Iterator[Finding]:
    for row in np.flatnonzero(np.isnan(found.positions[:, 0])):
        yield Finding("path-lost", "failed", str(row + 1), "too few microphones heard it clearly")
