"""How far to trust a fit, and what to record next."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from micmap.errors import listing
from micmap.findings import Finding, weak
from micmap.geometry import diameter, length_text, principal_axes, without_strays
from micmap.records import Array, Calibration
from micmap.selfcal.ambiguity import Rival
from micmap.selfcal.constraints import span
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.cross_check import ELSEWHERE, SPEED_RANGE, SPEED_SCALES, impossible_speed
from micmap.selfcal.evidence import STRONG_EVIDENCE
from micmap.selfcal.model import SOURCE_UNKNOWNS, Problem
from micmap.selfcal.outliers import Fit
from micmap.selfcal.table import AMPLE_REDUNDANCY

MEAN_STD_LIMIT = 0.02  # Diameters; an error of 5% is then 2.5 times the expected one.
WORST_STD_LIMIT = 0.05  # Diameters; one vague microphone hides in the mean.
UNSEEN_ECHOES = 0.5  # Of those limits, where echoes may pass for direct sound, with long tails.
LOOSEST = 0.04  # Spreads of noise; beyond this, folded layouts fit as well as the true one.
NO_GEOMETRY = 0.3  # Spreads of noise; any layout fits random arrivals about this well.
MOST_OUTLIERS = 0.35  # Of the arrivals; the search is unreliable beyond this.
FEWEST_PLACED = 0.7  # Of the microphones that have arrivals
THIN = 0.04  # Of a layout's length; in a thinner one, mirrored points hide in the noise.
FAR_FIELD = 2.5  # Diameters from the array to the typical source
NARROW = 0.2  # m of spread; below this a poor fit is blamed on the layout, not on the noise.
SHUNNED = 0.15  # Share of a microphone's arrivals; if more are rejected, the rest may be echoes.
SPLIT = 0.35  # Share of a microphone's arrivals, beyond the usual, that may be another truth.
ALL_OVER = "all over the room, some near the floor and some overhead"


def mean_std_limit(size: float, *, unseen_echoes: bool) -> float:
    """The most that a good result may state, for an array of this diameter."""
    return MEAN_STD_LIMIT * size * (UNSEEN_ECHOES if unseen_echoes else 1)


def outlier_share(fit: Fit) -> float:
    """Among the arrivals between placed points."""
    return float(1 - fit.used.sum() / np.count_nonzero(fit.placed.weights))


def failure(problem: Problem, fit: Fit | None) -> list[Finding]:
    """Why no geometry explains the table, if none does."""
    if fit is not None and not SPEED_SCALES[0] < fit.state.speed_scale < SPEED_SCALES[1]:
        return [impossible_speed(float(fit.state.speed_scale))]
    needed = min(STRONG_EVIDENCE / 4, fit.kept.redundancy) if fit else 0
    if fit is not None and fit.noise < NO_GEOMETRY * problem.spread and fit.evidence > needed:
        return []
    if problem.spread < NARROW:
        return [Finding("delays-hardly-vary", "failed", "", _sameness(problem))]
    text = (
        "No geometry explains these arrivals. Check that all devices heard the same sounds and "
        f"stood still, then record 20 or more sharp claps {ALL_OVER}."
    )
    return [Finding("no-geometry", "failed", "", text)]


def doubts(fit: Fit, errors: Linearised, rivals: Sequence[Rival], confirmed: bool) -> list[Finding]:
    """The reasons why a fit is weak, causes before symptoms; none if it is good."""
    imprecision = list(_imprecision(fit, errors))
    unsure = bool(imprecision or rivals)
    reasons = [*_scarcity(fit), *_layout(fit, errors, unsure), *_misfit(fit), *imprecision]
    reasons += [*_contested(fit), *_rivalry(fit, rivals)]
    return reasons or list(_unproven(fit, confirmed)) or list(_loose_frame(fit, errors))


def doubts_after_guidance(result: Calibration) -> Iterator[Finding]:
    """Of arrivals that a weak fit helped to pick, twice the usual precision is asked: a hidden
    microphone's echoes can pass for its direct sound, and then errors run far."""
    if result.verdict != "good":
        return
    placed = np.isfinite(result.mic_std)
    std, size = result.mic_std[placed], diameter(result.mic_positions[placed])
    if max(std.mean() / MEAN_STD_LIMIT, std.max() / WORST_STD_LIMIT) > UNSEEN_ECHOES * size:
        yield weak(
            "imprecise",
            "The sounds were hard to time. The positions are uncertain by up to "
            f"{length_text(std.max())} in an array {length_text(size)} wide. Add about 12 claps "
            "among and around the microphones.",
        )


def _rivalry(fit: Fit, rivals: Sequence[Rival]) -> Iterator[Finding]:
    if rivals:
        shifts = max(rivals, key=lambda rival: rival.lead).shifts
        moved = [fit.problem.mic_names[k] for k in np.flatnonzero(shifts > shifts.max() / 2)]
        yield weak(
            "rival-geometry",
            f"Another geometry fits about as well, with {listing(moved)} up to "
            f"{length_text(shifts.max())} away. Add about {_more(fit)} claps, some close "
            f"to {'it' if len(moved) == 1 else 'them'}, some near the floor and some overhead.",
            listing(moved),
        )


def _unproven(fit: Fit, confirmed: bool) -> Iterator[Finding]:
    advice = f"Add about {_more(fit)} claps {ALL_OVER}"
    if evidence(fit) < STRONG_EVIDENCE:
        text = f"So few arrivals agree that a wrong geometry could fit as well. {advice}."
        yield weak("little-evidence", text)
    elif not confirmed:
        text = "The search reached this geometry only once, so a better one may exist."
        yield weak("unconfirmed", f"{text} {advice}, or compare with another seed.")


def _more(fit: Fit) -> int:
    return min(max(8, fit.spot_count // 2), 20)


def evidence(fit: Fit) -> float:
    """With each spot counted once."""
    return fit.evidence * max(fit.redundancy, 0) / fit.kept.redundancy


def _scarcity(fit: Fit) -> Iterator[Finding]:
    redundancy = fit.redundancy
    if redundancy >= AMPLE_REDUNDANCY or (
        redundancy >= AMPLE_REDUNDANCY / 2 and evidence(fit) > 2 * STRONG_EVIDENCE
    ):
        return
    count, events = int(fit.kept.live_mics.sum()), int(fit.kept.live_events.sum())
    more = max(math.ceil((3 * AMPLE_REDUNDANCY - redundancy) / (count - SOURCE_UNKNOWNS)), 4)
    if fit.kept.redundancy >= AMPLE_REDUNDANCY and fit.spot_count < 0.75 * events:
        yield weak(
            "few-spots",
            f"The {events} events came from only {fit.spot_count} distinct "
            f"spot{'s' * (fit.spot_count > 1)}. Add about {more} claps in new places "
            f"{ALL_OVER}.",
        )
    else:
        yield weak(
            "low-redundancy",
            f"There are only {max(redundancy, 0)} more arrivals than unknowns: a wrong geometry "
            f"could fit as well, and errors cannot show. Add about {more} claps "
            f"{ALL_OVER}{', or more microphones' * (count < 8)}.",
        )


def _thin(points: Array, covariances: Array) -> Array:
    """For each principal axis of most points, whether it is thin or lost in the noise."""
    near = without_strays(points)
    _, extents, axes = principal_axes(points[near])
    blur = np.sqrt(np.median(np.einsum("ai,nij,aj->na", axes, covariances[near], axes), axis=0))
    lost = (extents < 2 * blur) & (extents < extents[0] / 5)
    return (extents < THIN * extents[0]) | lost


def _layout(fit: Fit, errors: Linearised, unsure: bool) -> Iterator[Finding]:
    kept = fit.kept
    mics, sources = fit.state.mics[kept.live_mics], fit.state.sources[kept.live_events]
    surveyed = len(kept.live_constraints.anchored) == len(mics)
    thin = _thin(sources, errors.source_covariances()[kept.live_events])
    if thin[1] and not surveyed:
        yield weak(
            "sources-on-line",
            "The sounds lie on one line, so each microphone could be anywhere on a circle around "
            f"it. Add about 12 claps away from that line, {ALL_OVER}.",
        )
    elif thin[2] and not surveyed and not kept.planar:
        yield weak(
            "sources-in-plane",
            "The sounds lie in one plane or on one line, so each microphone could be on either "
            "side of it. Add about 8 claps, some near the floor and some overhead.",
        )
    thin = _thin(mics, errors.mic_covariances()[kept.live_mics])
    if thin[1]:
        yield weak(
            "mics-on-line",
            "The microphones lie on one line, so each sound could be anywhere on a circle around "
            "it. Add two microphones away from that line.",
        )
    elif thin[2] and not kept.planar and span(kept.live_constraints.anchors) < 2:
        yield weak(
            "mics-in-plane",
            "The microphones lie nearly in one plane, so each sound could be on either side of "
            "it. If they do, say so with --planar; if not, raise a few by half a metre or more.",
        )
    distance = float(np.median(np.linalg.norm(sources - mics.mean(axis=0), axis=1)))
    if distance > FAR_FIELD * fit.diameter and unsure:
        yield weak(
            "far-field",
            f"The sounds were far from an array only {length_text(fit.diameter)} wide, "
            "which hides their distances. Add about 10 claps within "
            f"{length_text(2 * fit.diameter)} of it, from all sides.",
        )


def _misfit(fit: Fit) -> Iterator[Finding]:
    placed, heard = int(fit.kept.live_mics.sum()), int(fit.problem.live_mics.sum())
    quieter = "Use sharp claps, in a quieter room, with a clear path to every microphone."
    if placed < FEWEST_PLACED * heard:
        yield weak(
            "few-mics-placed",
            f"Only {placed} of {heard} microphones fit one geometry. "
            "Check that all of them heard the same sounds and stood still.",
        )
    if outlier_share(fit) > MOST_OUTLIERS:
        yield weak(
            "many-outliers",
            f"{outlier_share(fit):.0%} of the arrivals do not fit and were rejected. {quieter}",
        )
    if fit.noise <= LOOSEST * fit.problem.spread:
        return
    if fit.problem.spread < NARROW:
        yield weak("delays-hardly-vary", _sameness(fit.problem))
    else:
        yield weak(
            "noisy",
            f"The arrivals scatter by {length_text(fit.noise)} around the fit, too much for a "
            f"layout of this size. {quieter}",
        )


def _contested(fit: Fit) -> Iterator[Finding]:
    """A microphone that was moved fits one part of its arrivals as well as another."""
    far = fit.placed.heard & ~fit.used & (np.abs(fit.residuals) > ELSEWHERE * fit.diameter)
    rejected = far.sum(axis=0) / np.maximum(fit.placed.heard.sum(axis=0), 1)
    usual = np.median(rejected[fit.kept.live_mics])
    for mic in np.flatnonzero(fit.kept.live_mics & (rejected > usual + SPLIT)):
        yield weak(
            "contested-mic",
            f"{rejected[mic]:.0%} of the arrivals at {fit.problem.mic_names[mic]} do not fit, far "
            "more than at the others. Check that it stood still, uncovered, and recorded without a "
            "pause.",
            fit.problem.mic_names[mic],
        )


def _sameness(problem: Problem) -> str:
    return (
        f"The delays change by only {length_text(problem.spread)} from event to event: the sounds "
        "came from one spot or one far side, or the microphones are close together. Clap in 20 or "
        "more places on all sides of them, some near the floor and some overhead."
    )


def _imprecision(fit: Fit, errors: Linearised) -> Iterator[Finding]:
    size = fit.diameter
    std = errors.mic_std()[fit.kept.live_mics]
    # Where some paths are seen to be late, others are late unseen.
    limit = mean_std_limit(size, unseen_echoes=bool(np.any(fit.problem.detours)))
    if std.mean() > limit:
        factor = (std.mean() / limit) ** 2
        more = round(min(max(fit.spot_count * (1.5 * factor - 1), 8), 40))
        amount = "undetermined" if std.mean() > size else f"uncertain by {length_text(std.mean())}"
        yield weak(
            "imprecise",
            f"The positions are {amount} in an array {length_text(size)} wide. Add about {more} "
            "claps among and around the microphones, some near the floor and some overhead.",
        )
    elif (vague := std > WORST_STD_LIMIT * size).any():
        names = [fit.problem.mic_names[k] for k in np.flatnonzero(fit.kept.live_mics)[vague]]
        yield weak(
            "imprecise-mic",
            f"The position of {listing(names)} is uncertain by up to {length_text(std.max())}. "
            "Add about 6 claps around there, at different heights.",
            listing(names),
        )
    else:
        yield from _hidden(fit, errors)


def _hidden(fit: Fit, errors: Linearised) -> Iterator[Finding]:
    """One wall's echoes put a microphone behind that wall, where few sounds pin it down."""
    std, heard = errors.mic_std(), fit.placed.heard
    rejected = (heard & ~fit.used).sum(axis=0) / np.maximum(heard.sum(axis=0), 1)
    shunned = rejected > max(SHUNNED, 2 * np.median(rejected[fit.kept.live_mics]))
    vague = std > max(mean_std_limit(fit.diameter, unseen_echoes=True), 4 * np.nanmedian(std))
    for mic in np.flatnonzero(shunned & vague):
        name = fit.problem.mic_names[mic]
        yield weak(
            "mic-hidden",
            f"Many arrivals at {name} do not fit, and the rest place it only to "
            f"{length_text(std[mic])}. If something hides it, that position may be an echo's. "
            "Uncover it and record again, or leave it out with --skip.",
            name,
        )


def _loose_frame(fit: Fit, errors: Linearised) -> Iterator[Finding]:
    """Anchors that the sound contradicts have less weight, which loosens the frame too."""
    if span(fit.kept.live_constraints.anchors) < 2:
        return
    turned = float(np.nanmean(errors.mic_std(aligned=False)))
    if turned > MEAN_STD_LIMIT * fit.diameter:
        yield weak(
            "loose-frame",
            "The anchors fix the frame poorly: in it, positions are uncertain by "
            f"{length_text(turned)}. Check them, or use anchors that lie further apart.",
        )


def implausible_speed(fitted: float, given: float) -> Iterator[Finding]:
    """A wrong length fits as well as a right one, and shows only in the speed."""
    if abs(fitted / given - 1) > SPEED_RANGE:
        yield weak(
            "implausible-speed",
            f"The known lengths need a speed of sound of {fitted:.0f} m/s, far from {given:.0f}. "
            "Check them and their unit; if they are right, give that speed.",
        )
