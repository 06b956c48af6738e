"""How far to trust a walk's calibration, and how to walk next time."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from micmap.errors import listing
from micmap.estimation.peaks import best_run
from micmap.findings import Finding, weak
from micmap.geometry import aligned_errors, diameter, length_text
from micmap.records import Array
from micmap.selfcal.path import sides
from micmap.selfcal.path.bundle import ROUGH_NOISE, Fit, lead
from micmap.selfcal.path.model import TYPICAL_DRIFT, Problem
from micmap.selfcal.path.search import is_same_layout
from micmap.selfcal.verdict import MOST_OUTLIERS, WORST_STD_LIMIT, mean_std_limit

LEAST_SECONDS = 10.0  # Of path with arrivals to spare; less fits a wrong layout as well.
HOW_TO_WALK = (
    "Walk for a minute among and around the microphones, and raise and lower the sound between "
    "knee and overhead."
)


def shortage(problem: Problem) -> Iterator[Finding]:
    """Whether too few microphones heard the same moments for any search."""
    redundant = np.count_nonzero(problem.weights, axis=1) > problem.point_unknowns
    if redundant.sum() * problem.step < LEAST_SECONDS / 4:
        text = (
            f"Too few microphones followed the sound at the same time: {5 - problem.known_emission}"
            " must. Play the sound from `micmap signal` loudly, and hold it away from your body."
        )
        yield Finding("walk-unheard", "failed", "", text)


def swings(problem: Problem) -> Array:
    """By how much each microphone's range changes, beyond what a clock's drift explains."""
    found, drift = np.zeros(len(problem.devices)), 1.5 * TYPICAL_DRIFT * problem.speed
    for mic, walk in itertools.product(range(len(found)), np.unique(problem.walks)):
        own = (problem.weights[:, mic] > 0) & (problem.walks == walk)
        if own.sum() > 2:
            times, ranges = problem.times[own] - problem.times[own].mean(), problem.ranges[own, mic]
            slope = np.clip(times @ ranges / (times @ times), -drift, drift)
            found[mic] = max(found[mic], np.ptp(np.quantile(ranges - slope * times, [0.1, 0.9])))
    return found


def standing() -> Finding:
    text = f"The sound stayed in one place, which tells nothing of the layout. {HOW_TO_WALK}"
    return weak("walk-still", text)


def followed_seconds(fit: Fit) -> float:
    """For how long more microphones agree than a point has unknowns."""
    problem = fit.problem
    redundant = (fit.used.sum(axis=1) > problem.point_unknowns) & (problem.walks >= 0)
    return float(redundant.sum() * problem.step)


def is_loose(fit: Fit) -> bool:
    """Whether the residuals are so large that any layout would leave them."""
    return fit.noise > 3 * ROUGH_NOISE


def failure(fit: Fit) -> Iterator[Finding]:
    counts = fit.used.sum(axis=1), np.count_nonzero(fit.problem.weights, axis=1)
    used, offered = (np.maximum(each - fit.problem.point_unknowns, 0).sum() for each in counts)
    if used < 0.4 * offered or is_loose(fit) or followed_seconds(fit) < LEAST_SECONDS / 4:
        text = (
            "No path explains these delays. Check that the devices stood still and recorded "
            "without a pause, and that only one sound moved; then walk again, more slowly, with "
            "the sound from `micmap signal`."
        )
        yield Finding("no-path", "failed", "", text)


def unguided_doubts(
    fit: Fit, rivals: list[Fit], confirmed: bool, mic_names: list[str]
) -> Iterator[Finding]:
    """From the delays that no geometry guided, since guided ones agree with any."""
    live = fit.problem.live_mics
    if (seconds := followed_seconds(fit)) < LEAST_SECONDS:
        text = f"Enough microphones followed the sound for only {seconds:.0f} s. {HOW_TO_WALK}"
        yield weak("walk-short", text)
    rejected = 1 - fit.used.sum() / np.count_nonzero(fit.problem.weights)
    if rejected > MOST_OUTLIERS or fit.noise > ROUGH_NOISE:
        yield weak(
            "walk-fits-poorly",
            f"The delays scatter by {length_text(fit.noise)} around the path, and {rejected:.0%} "
            "do not fit. Walk more slowly, and hold the sound away from your body.",
        )
    yield from _lapses(fit, mic_names)
    for rival in rivals:
        mics, others = fit.state.mics[live], rival.state.mics[live]
        if not is_same_layout(others, mics) and lead(fit, rival) < sides.DECISIVE:
            shift = length_text(aligned_errors(others, mics).max())
            text = f"Another geometry, up to {shift} away, fits about as well. {HOW_TO_WALK}"
            yield weak("walk-rival", text)
            return
    if not confirmed:
        text = "The search reached this geometry only once, so a better one may exist."
        yield weak("walk-unconfirmed", f"{text} {HOW_TO_WALK}")


def _lapses(fit: Fit, mic_names: list[str]) -> Iterator[Finding]:
    """A device that was moved, or lost samples, is measured for a long time and never fits."""
    problem, used = fit.problem, fit.used
    fixed = used.sum(axis=1) >= problem.point_unknowns
    for mic in np.flatnonzero(problem.live_mics):
        rows = np.flatnonzero((problem.weights[:, mic] > 0) & fixed)
        excess = np.where(used[rows, mic], -2, 1)
        if excess[lapse := best_run(excess)].sum() > max(2 / problem.independence, len(rows) / 5):
            seconds = np.ptp(problem.times[rows[lapse]])
            text = (
                f"{mic_names[mic]} disagrees with the others for {seconds:.0f} s of the walk, so "
                "it may have been moved, covered or paused. Check its position with a tape "
                "measure, or record again."
            )
            yield weak("walk-device-disagrees", text, mic_names[mic])


def layout_doubts(fit: Fit, open_sides: Array, mic_names: list[str]) -> Iterator[Finding]:
    extents = sides.path_plane(fit)[1]
    names = listing([mic_names[mic] for mic in np.flatnonzero(open_sides)])
    if extents[1] < 3 * sides.FLAT:
        yield weak(
            "walk-straight",
            "The walk keeps to one line, so each microphone could be anywhere on a circle around "
            f"it. {HOW_TO_WALK}",
        )
    elif open_sides.any() and sides.is_flat(fit):
        yield weak(
            "walk-flat",
            f"The sound kept to one height, so {names} could each be above or below it; they are "
            "all put on one side. Walk again, and raise and lower the sound (a talker can crouch), "
            "or give anchors, or distances that join them to the other microphones.",
            names,
        )
    elif open_sides.any():
        text = f"The height of the sound changed too little to tell if {names} lay above or below."
        yield weak("walk-side-open", f"{text} {HOW_TO_WALK}", names)


def open_branches(branches: Array) -> Iterator[Finding]:
    if (share := branches.any(axis=1).mean()) > MOST_OUTLIERS:
        text = (
            f"{share:.0%} of the path could as well be its mirror image, as the microphones lie "
            "nearly in one plane. If they do, say so with --planar; if not, raise one or two."
        )
        yield Finding("path-side-open", "warning", "", text)


def imprecision(fit: Fit, std: Array, mic_names: list[str]) -> Iterator[Finding]:
    live = fit.problem.live_mics
    size = diameter(fit.state.mics[live])
    limit = mean_std_limit(size, unseen_echoes=not fit.problem.is_overdetermined)
    if (mean := std[live].mean()) > limit:
        amount = "undetermined" if mean > size else f"uncertain by {length_text(mean)}"
        text = f"The positions are {amount} in an array {length_text(size)} wide."
        yield weak("walk-imprecise", f"{text} {HOW_TO_WALK} Pass within a metre of each.")
    elif len(vague := np.flatnonzero(std > WORST_STD_LIMIT * size)):
        names = listing([mic_names[mic] for mic in vague])
        text = f"The position of {names} is uncertain by up to {length_text(std[live].max())}."
        yield weak("walk-mic-imprecise", f"{text} Walk around there, high and low.", names)
