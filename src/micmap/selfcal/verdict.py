"""How far to trust a fit, and what to record next."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from micmap.errors import listing
from micmap.records import Array
from micmap.selfcal.fitting import Fit
from micmap.selfcal.knowledge import span
from micmap.selfcal.model import SOURCE_UNKNOWNS, Problem, principal_axes
from micmap.selfcal.scrutiny import Rival, Support
from micmap.selfcal.table import AMPLE_SPARE

MEAN_STD_LIMIT = 0.015  # Diameters; an error of 5% is then over three standard deviations.
WORST_STD_LIMIT = 0.04  # Diameters; one vague microphone hides in the mean.
LEAST_EVIDENCE = 40.0  # Chance fits of junk, and wrong fits of small tables, stay below this.
LOOSEST = 0.04  # Spreads of noise; beyond this, folded layouts fit as well as the true one.
NO_GEOMETRY = 0.3  # Spreads of noise; any layout fits random arrivals about this well.
MOST_OUTLIERS = 0.35  # Of the arrivals; the search is unreliable beyond this.
FEWEST_PLACED = 0.7  # Of the microphones that have arrivals
THIN = 0.04  # Of a layout's length; in a thinner one, mirrored points hide in the noise.
BLURRED = 0.1  # Diameters of uncertainty in the typical source; see `_margin`.
FAR_FIELD = 2.5  # Diameters from the array to the typical source
NARROW = 0.2  # m of spread; below this a poor fit is blamed on the layout, not on the noise.
SPEED_RANGE = 0.04  # Of the speed of sound; from 20 °C, that is air from -3 to 44 °C.
SPLIT = 0.35  # Share of a microphone's arrivals, beyond the usual, that may be another truth.
ALL_OVER = "all over the room, some near the floor and some overhead"


def length(metres: float) -> str:
    if metres >= 1:
        return f"{metres:,.1f} m"
    return f"{100 * metres:.0f} cm" if metres >= 0.02 else f"{1000 * metres:.2g} mm"


def outlier_share(fit: Fit) -> float:
    """Among the arrivals between placed points."""
    return float(1 - fit.used.sum() / np.count_nonzero(fit.placed.weights))


def failure(problem: Problem, fit: Fit | None) -> str | None:
    """Why no geometry explains the table, if none does."""
    if fit is not None and fit.noise < NO_GEOMETRY * problem.spread:
        explained = fit.used.sum() / np.count_nonzero(problem.weights)
        needed = min(LEAST_EVIDENCE / 4, fit.kept.spare_equations)
        if fit.evidence > (needed if explained > 0.6 else LEAST_EVIDENCE):
            return None
    if problem.spread < NARROW:
        return _sameness(problem)
    return (
        "No geometry explains these arrivals. Check that all devices heard the same sounds and "
        f"stood still, then record 20 or more sharp claps {ALL_OVER}."
    )


def doubts(
    support: Support, rivals: Sequence[Rival], confirmed: bool, mic_names: list[str]
) -> list[str]:
    """The reasons why a fit is weak, causes before symptoms; none if it is good."""
    imprecision = list(_imprecision(support, mic_names))
    unsure = bool(imprecision or rivals)
    reasons = [*_scarcity(support), *_layout(support, unsure), *_misfit(support), *imprecision]
    reasons += _contested(support.fit, mic_names)
    if rivals:
        shifts = max(rivals, key=lambda rival: rival.lead).shifts
        moved = [mic_names[k] for k in np.flatnonzero(shifts > shifts.max() / 2)]
        reasons.append(
            f"Another geometry fits about as well, with {listing(moved)} up to "
            f"{length(shifts.max())} away. Add about {_more(support)} claps, some close to "
            f"{'it' if len(moved) == 1 else 'them'}, some near the floor and some overhead."
        )
    if not reasons and support.evidence < LEAST_EVIDENCE:
        reasons.append(
            "So few arrivals agree that a wrong geometry could fit as well. "
            f"Add about {_more(support)} claps {ALL_OVER}."
        )
    if not reasons and not confirmed:
        reasons.append(
            "The search reached this geometry only once, so a better one may exist. "
            f"Add about {_more(support)} claps {ALL_OVER}, or compare with another seed."
        )
    return reasons


def _more(support: Support) -> int:
    return min(max(8, support.spot_count // 2), 20)


def _margin(support: Support) -> float:
    """How far the stated uncertainty may fall short.

    Few spare equations can understate the noise by chance, and where the sources are blurred the
    problem is far from linear.
    """
    margin = 1 + 1.5 / math.sqrt(max(support.spare_equations, 1))
    variances = np.trace(support.source_covariances[support.fit.kept.live_events], axis1=1, axis2=2)
    return 3 * margin if np.median(variances) > (BLURRED * support.diameter) ** 2 else margin


def _scarcity(support: Support) -> Iterator[str]:
    fit, spare = support.fit, support.spare_equations
    if spare >= AMPLE_SPARE or (spare >= AMPLE_SPARE / 2 and support.evidence > 2 * LEAST_EVIDENCE):
        return
    count, events = int(fit.kept.live_mics.sum()), int(fit.kept.live_events.sum())
    more = max(math.ceil((3 * AMPLE_SPARE - spare) / (count - SOURCE_UNKNOWNS)), 4)
    if fit.kept.spare_equations >= AMPLE_SPARE and support.spot_count < 0.75 * events:
        yield (
            f"The {events} events came from only {support.spot_count} distinct "
            f"spot{'s' * (support.spot_count > 1)}. Add about {more} claps in new places "
            f"{ALL_OVER}."
        )
    else:
        yield (
            f"Too few spare equations ({max(spare, 0)}): a wrong geometry could fit as well, and "
            f"errors cannot show. Add about {more} claps {ALL_OVER}"
            f"{', or more microphones' * (count < 8)}."
        )


def _extents(points: Array, covariances: Array) -> tuple[Array, Array]:
    """Robust sizes along the principal axes, and whether each is thin or lost in the noise."""
    radii = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    near = radii <= 3 * np.quantile(radii, 0.75)
    _, extents, axes = principal_axes(points[near])
    blur = np.sqrt(np.median(np.einsum("ai,nij,aj->na", axes, covariances[near], axes), axis=0))
    return extents, (extents < THIN * extents[0]) | (extents < 2 * blur) & (
        extents < extents[0] / 5
    )


def _layout(support: Support, unsure: bool) -> Iterator[str]:
    fit, kept = support.fit, support.fit.kept
    mics, sources = fit.state.mics[kept.live_mics], fit.state.sources[kept.live_events]
    surveyed = len(kept.live_ties.anchored) == len(mics)
    _, thin = _extents(sources, support.source_covariances[kept.live_events])
    if thin[1] and not surveyed:
        yield (
            "The sounds lie on one line, so each microphone could be anywhere on a circle around "
            f"it. Add about 12 claps away from that line, {ALL_OVER}."
        )
    elif thin[2] and not surveyed and not kept.planar:
        yield (
            "The sounds lie in one plane, so each microphone could be on either side of it. "
            "Add about 8 claps, some near the floor and some overhead."
        )
    _, thin = _extents(
        mics, support.noise**2 * support.linearised.mic_covariances()[kept.live_mics]
    )
    # The shape of an array that is not determined says nothing.
    thin &= support.mic_std().mean() < 3 * MEAN_STD_LIMIT * support.diameter
    if thin[1]:
        yield (
            "The microphones lie on one line, so each sound could be anywhere on a circle around "
            "it. Add two microphones away from that line."
        )
    elif thin[2] and not kept.planar and span(kept.live_ties.anchors) < 2:
        yield (
            "The microphones lie nearly in one plane, so each sound could be on either side of "
            "it. If they do, say so with --planar; if not, raise a few by half a metre or more."
        )
    distance = float(np.median(np.linalg.norm(sources - mics.mean(axis=0), axis=1)))
    if distance > FAR_FIELD * support.diameter and unsure:
        yield (
            f"The sounds were far from an array only {length(support.diameter)} wide, which hides "
            f"their distances. Add about 10 claps within {length(2 * support.diameter)} of it, "
            "from all sides."
        )


def _misfit(support: Support) -> Iterator[str]:
    fit = support.fit
    placed, heard = int(fit.kept.live_mics.sum()), int(fit.problem.live_mics.sum())
    quieter = "Use sharp claps, in a quieter room, with a clear path to every microphone."
    if placed < FEWEST_PLACED * heard:
        yield (
            f"Only {placed} of {heard} microphones fit one geometry. "
            "Check that all of them heard the same sounds and stood still."
        )
    if outlier_share(fit) > MOST_OUTLIERS:
        yield f"{outlier_share(fit):.0%} of the arrivals do not fit and were rejected. {quieter}"
    if fit.noise <= LOOSEST * fit.problem.spread:
        return
    if fit.problem.spread < NARROW:
        yield _sameness(fit.problem)
    else:
        yield (
            f"The arrivals scatter by {length(fit.noise)} around the fit, too much for a layout of "
            f"this size. {quieter}"
        )


def _contested(fit: Fit, mic_names: list[str]) -> Iterator[str]:
    """A microphone that was moved fits one part of its arrivals as well as another."""
    offered = np.count_nonzero(fit.placed.weights, axis=0)
    rejected = (offered - fit.used.sum(axis=0)) / np.maximum(offered, 1)
    usual = np.median(rejected[fit.kept.live_mics])
    for mic in np.flatnonzero(fit.kept.live_mics & (rejected > usual + SPLIT)):
        yield (
            f"{rejected[mic]:.0%} of the arrivals at {mic_names[mic]} do not fit, far more than at "
            "the others. Check that it stood still, uncovered, and recorded without a pause."
        )


def _sameness(problem: Problem) -> str:
    return (
        f"The delays change by only {length(problem.spread)} from event to event: the sounds came "
        "from one spot or one far side, or the microphones are close together. Clap in 20 or more "
        "places on all sides of them, some near the floor and some overhead."
    )


def _imprecision(support: Support, mic_names: list[str]) -> Iterator[str]:
    fit, size = support.fit, support.diameter
    margin = _margin(support)
    std = support.mic_std()
    if margin * std.mean() > MEAN_STD_LIMIT * size:
        factor = (margin * std.mean() / (MEAN_STD_LIMIT * size)) ** 2
        more = round(min(max(support.spot_count * (1.5 * factor - 1), 8), 40))
        amount = "undetermined" if std.mean() > size else f"uncertain by {length(std.mean())}"
        yield (
            f"The positions are {amount} in an array {length(size)} wide. Add about {more} claps "
            "among and around the microphones, some near the floor and some overhead."
        )
    elif (vague := margin * std > WORST_STD_LIMIT * size).any():
        names = [mic_names[k] for k in np.flatnonzero(fit.kept.live_mics)[vague]]
        yield (
            f"The position of {listing(names)} is uncertain by up to {length(std.max())}. "
            "Add about 6 claps around there, at different heights."
        )


def loose_frame(support: Support, anchors_doubted: bool) -> Iterator[str]:
    """Anchors that the sound contradicts have less weight, which loosens the frame too."""
    if span(support.fit.kept.live_ties.anchors) < 2:
        return
    turned = support.mic_std(aligned=False).mean()
    if _margin(support) * turned > MEAN_STD_LIMIT * support.diameter:
        advice = "Measure them again" if anchors_doubted else "Use anchors that lie further apart"
        yield (
            "The anchors fix the frame poorly: in it, positions are uncertain by "
            f"{length(turned)}. {advice}."
        )


def implausible_speed(fitted: float, given: float) -> Iterator[str]:
    """A wrong length fits as well as a right one, and shows only in the speed."""
    if abs(fitted / given - 1) > SPEED_RANGE:
        yield (
            f"The known lengths need a speed of sound of {fitted:.0f} m/s, far from {given:.0f}. "
            "Check them and their unit; if they are right, give that speed."
        )
