"""The one front function over the source solvers: check, normalise, solve, judge, restore."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError
from micmap.geometry import DEFAULT_SPEED_OF_SOUND, resolve_speed
from micmap.records import Array, Arrivals, Locations
from micmap.sources import checks, uncertainty
from micmap.sources.algebra import dot, stacked, take, unit
from micmap.sources.batch import Batch, in_chunks
from micmap.sources.doubts import NEARLY_FLAT, doubts, unplaceable
from micmap.sources.frame import Frame
from micmap.sources.iteration import Options
from micmap.sources.layout import UPRIGHT, Layout
from micmap.sources.methods import Method, choose_method
from micmap.sources.noise import RARE, NoiseBelief, chi_squared
from micmap.sources.outliers import find_inliers
from micmap.sources.search import Choice, choose, escaped, find_candidates

GROSS_MISFIT = 0.25  # Array radii of RMS residual: too much for noise, unless the user says so.


def locate_sources(
    times: ArrayLike,
    mics: ArrayLike,
    *,
    method: str = "toa",
    speed_of_sound: float = DEFAULT_SPEED_OF_SOUND,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    robust: bool = False,
    side: str | ArrayLike | None = None,
    start: ArrayLike | None = None,
    pairs: str = "star",
    iterations: int | None = None,
    mic_names: Sequence[str] | None = None,
    seed: int = 0,
) -> Locations:
    """Locate the source of each row of `times`, `(events, microphones)` seconds on one clock.

    `mics` is `(microphones, 3)` or `(microphones, 2)`; one whose position is NaN is left out.
    `noise` is the standard deviation of an arrival in seconds: one number, one a microphone or one
    an arrival. Without it the level is taken from the residuals. `weights` are relative inverse
    variances, and `noise` then belongs to the median weight. `robust` rejects outliers before the
    method runs. `side` settles the mirror image that a flat array leaves open: "above", "below" or
    a point on the wanted side. `start`, one point or one an event, replaces the closed-form
    starts. `pairs` is "star" or "consecutive", for the two `tdoa` methods.
    """
    options = Options(iterations, None, pairs)
    solver, speed = choose_method(method, options), resolve_speed(speed_of_sound)
    table = Arrivals.from_times(times, mic_names, weights)
    points = checks.check_mics(mics, len(table.mic_names))
    count, dims = len(table.times), points.shape[1]
    known = np.isfinite(points).all(axis=1)
    frame = Frame.around(points[known])
    seconds = frame.size / speed  # In the solvers' unit of time.
    scaled_mics = frame.mics(np.where(known[:, None], points, frame.origin))
    precisions = _precisions(table, known, noise, seconds, weighted=weights is not None)
    starts = None
    if start is not None:
        starts = frame.inward(checks.check_points("start", start, count, dims))

    def prepare() -> tuple[Array, Batch, Layout, dict[int, str]]:
        # Each event's own clock reading goes first, so that hours cost no precision.
        earliest = np.where(precisions > 0, arrivals, np.inf).min(axis=0)
        batch = Batch.of(scaled_mics, (arrivals - earliest) / seconds, precisions)
        layout = Layout.of(batch)
        return earliest, batch, layout, unplaceable(batch, layout)

    arrivals = table.times.T.copy()
    found = _blank(method, speed, table, np.array(points))
    if not count:
        return found
    earliest, batch, layout, reasons = prepare()
    rivals = np.full((dims, count), np.nan)
    if robust and len(reasons) < count:
        events = _others(reasons, count)
        inliers = find_inliers(batch.take(events), layout.take(events), noise is not None, seed)
        precisions[:, events] *= inliers.kept
        rivals[:, events] = inliers.rivals
        earliest, batch, layout, reasons = prepare()
    if side is not None:
        layout = layout.facing(_toward(side, frame, points[known], layout))
    elif starts is not None:
        layout = layout.facing(starts - layout.centre)
    if len(reasons) < count:
        events = _others(reasons, count)
        batch, layout = batch.take(events), layout.take(events)
        starts = None if starts is None else take(starts, events)
        fit = _solve(batch, layout, solver, options, starts, side is not None, noise is not None)
        doubtful = doubts(
            batch,
            layout,
            frame,
            *fit[:2],
            ill_fitting=fit.ill_fitting,
            outlier_rivals=rivals[:, events] if robust else None,
            sided=side is not None,
        )
        rows = np.arange(count)[events]
        reasons |= {int(rows[event]): reason for event, reason in doubtful.items()}
        _fill(found, events, batch, fit, frame, earliest[events], table.times[events])
    for event, reason in reasons.items():
        found.reasons[event] = reason
    return found


def _precisions(
    table: Arrivals, known: Array, noise: ArrayLike | None, seconds: float, *, weighted: bool
) -> Array:
    """`(microphones, events)`: inverse variances in the solvers' units, up to a factor if no noise."""
    precisions = table.weights * known
    if weighted and precisions.any():
        precisions /= np.median(precisions[precisions > 0])
    if noise is not None:
        precisions *= (seconds / checks.check_noise(noise, table.times.shape)) ** 2
    return precisions.T.copy()


def _others(events: dict[int, str], count: int) -> Array | slice:
    return np.delete(np.arange(count), list(events)) if events else slice(None)


def _toward(side: str | ArrayLike, frame: Frame, mics: Array, layout: Layout) -> Array:
    """For each event, a direction from its microphones to the wanted side."""
    count, dims = mics.shape
    array = Layout.of(Batch.of(frame.mics(mics), np.zeros((count, 1)), np.ones((count, 1))))
    has_sides = array.extents[0, 0] <= NEARLY_FLAT and not array.degenerate[0]
    if isinstance(side, str):
        direction = checks.check_side(side, dims)
        if has_sides and abs(array.normal[-1, 0]) < UPRIGHT:
            raise InputError(
                f"side cannot be {side!r}: the microphones stand in an upright plane, so give a "
                "point on the wanted side"
            )
        return direction
    point = frame.inward(checks.check_points("side", side, layout.centre.shape[1], dims))
    if has_sides and (np.abs(dot(unit(point), array.normal)) < 1e-6).any():
        raise InputError("side must be a point off the microphones' plane")
    return point - layout.centre


class _Fit(NamedTuple):
    choice: Choice
    covariances: Array
    ill_fitting: Array


def _solve(
    batch: Batch,
    layout: Layout,
    method: Method,
    options: Options,
    starts: Array | None,
    sided: bool,
    noise_is_given: bool,
) -> _Fit:
    candidates = find_candidates(batch, layout, method, options, starts, sided)
    misfits = candidates.misfits.min(axis=0)
    if method.balance is not None:
        best = candidates.positions[candidates.misfits.argmin(axis=0), :, np.arange(len(batch))]
        misfits = uncertainty.least_misfits(batch, best.T)
    if noise_is_given:
        prior = NoiseBelief.given(batch.precisions)
    else:
        prior = NoiseBelief.pooled(misfits, batch.spare, batch.precisions)
    noise = prior.updated(misfits, batch.spare)
    choice = choose(candidates, layout, noise, sided)

    # A level that the user gave is exact; one from other events may be half of this event's.
    limit = prior.variance * chi_squared(batch.spare, RARE) * (1 if noise_is_given else 4)
    ill_fitting = (misfits > limit) & (prior.weight > 0)
    variances = prior.variance if noise_is_given else noise.variance
    variances = np.where(ill_fitting, misfits / np.maximum(batch.spare, 1), variances)
    if not noise_is_given:
        ill_fitting |= misfits > (GROSS_MISFIT * layout.radius) ** 2 * batch.weights.sum(axis=0)
    covariances = uncertainty.covariances(batch, choice.positions, variances, method, options)
    covariances[..., noise.weight == 0] = np.nan  # Nothing at all tells the noise level.
    return _Fit(choice, covariances, ill_fitting)


def _blank(method: str, speed: float, table: Arrivals, mics: Array) -> Locations:
    count, dims = len(table.times), mics.shape[1]
    return Locations(
        method=method,
        speed_of_sound=speed,
        positions=np.full((count, dims), np.nan),
        covariances=np.full((count, dims, dims), np.nan),
        emission_times=np.full(count, np.nan),
        residuals=np.full(table.times.shape, np.nan),
        used=np.zeros(table.times.shape, bool),
        converged=np.zeros(count, bool),
        reasons=[""] * count,
        mic_names=table.mic_names,
        mic_positions=mics,
    )


def _fill(
    found: Locations,
    events: Array | slice,
    batch: Batch,
    fit: _Fit,
    frame: Frame,
    earliest: Array,
    times: Array,
) -> None:
    """Write the solved events into the result, in metres and seconds."""
    seconds, placed = frame.size / found.speed_of_sound, ~escaped(fit.choice.positions)
    positions = np.where(placed, fit.choice.positions, np.nan)

    def work(chunk: slice) -> tuple[Array, Array]:
        part = batch.take(chunk)
        distances = part.distances(positions[:, chunk])
        emission = part.residuals(distances)[1]
        delays = times[chunk].T - earliest[chunk]
        return delays - seconds * (distances + emission), seconds * emission

    residuals, emission = in_chunks(work, batch)
    residuals[np.isnan(found.mic_positions).any(axis=1)] = np.nan
    found.positions[events] = frame.outward(positions)
    found.covariances[events] = stacked(np.where(placed, fit.covariances, np.nan)) * frame.size**2
    found.emission_times[events] = earliest + emission
    found.residuals[events] = residuals.T
    found.used[events] = (batch.heard & placed).T
    found.converged[events] = fit.choice.converged & placed
