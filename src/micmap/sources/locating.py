"""The one front function over the source solvers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import require_choice
from micmap.records import Array, Arrivals, Locations

METHODS = ("toa", "closed-form")


def _bancroft(mics: Array, ranges: Array, weights: Array) -> list[Array]:
    root = np.sqrt(weights)
    rows = np.column_stack([mics, -ranges]) * root[:, None]
    half = 0.5 * ((mics**2).sum(1) - ranges**2)
    u, v = np.linalg.lstsq(rows, np.column_stack([root, root * half]), rcond=None)[0].T
    sign = np.r_[np.ones(mics.shape[1]), -1]
    roots = np.roots([u @ (sign * u), 2 * (u @ (sign * v) - 1), v @ (sign * v)]).real
    return [(k * u + v)[:-1] for k in roots]


def locate_sources(
    times: ArrayLike,
    mics: ArrayLike,
    *,
    method: str = "toa",
    speed_of_sound: float = 343.0,
    noise: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    robust: bool = False,
    side: str | ArrayLike | None = None,
    start: ArrayLike | None = None,
    mic_names: Sequence[str] | None = None,
    seed: int = 0,
) -> Locations:
    """Locate each row of `times`."""
    from scipy.optimize import least_squares

    require_choice("method", method, METHODS)
    table = Arrivals.from_times(times, mic_names, weights)
    points = np.array(mics, float)
    count, dims = len(table.times), points.shape[1]
    centre = np.nanmean(points, axis=0)
    size = np.nanstd(points - centre)
    positions, emitted = np.full((count, dims), np.nan), np.full(count, np.nan)
    covariances = np.full((count, dims, dims), np.nan)
    residuals = np.full(table.times.shape, np.nan)
    used = (table.weights > 0) & np.isfinite(points).all(axis=1)
    reasons = [""] * count
    for j, heard in enumerate(used):
        if heard.sum() <= dims:
            reasons[j] = f"only {heard.sum()} arrivals; {dims + 1} are needed"
            continue
        near, w, t = points[heard] - centre, table.weights[j, heard], table.times[j, heard]
        ranges = (t - t.min()) * speed_of_sound + size

        def misfit(x: Array, near: Array = near, w: Array = w, ranges: Array = ranges) -> Array:
            gap = np.linalg.norm(near - x[:-1], axis=1) + x[-1] - ranges
            return np.sqrt(w / w.max()) * gap

        starts = [
            np.r_[x, np.median(ranges - np.linalg.norm(near - x, axis=1))]
            for x in _bancroft(near, ranges, w)
        ]
        x = min(starts, key=lambda x: float(np.sum(misfit(x) ** 2)))
        if method == "toa":
            loss = "cauchy" if robust else "linear"
            fits = [least_squares(misfit, x, loss=loss, f_scale=0.01 * size) for x in starts]
            fit = min(fits, key=lambda fit: fit.cost)
            x = fit.x
            variance = 2 * fit.cost / max(heard.sum() - dims - 1, 1)
            covariances[j] = variance * np.linalg.pinv(fit.jac.T @ fit.jac)[:-1, :-1]
        positions[j], emitted[j] = x[:-1] + centre, t.min() + (x[-1] - size) / speed_of_sound
        paths = np.linalg.norm(points - positions[j], axis=1)
        residuals[j] = table.times[j] - emitted[j] - paths / speed_of_sound
    return Locations(
        method, speed_of_sound, positions, covariances, emitted, residuals, used,
        np.isfinite(emitted), reasons, table.mic_names, points,
    )  # fmt: skip
