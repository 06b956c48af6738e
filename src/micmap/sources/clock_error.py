"""What clocks that were fitted to the events add to the uncertainty of those events' sources."""

from __future__ import annotations

import numpy as np

from micmap.records import Array, Locations, device_of

LEAST_INFORMATION = 1e-10  # Of the best-known direction; below lies only the common clock.


def with_clock_error(found: Locations, weights: Array, rows: Array, drifting: bool) -> Array:
    """`found.covariances`, given that each device's offset (and drift) was fitted to `rows`.

    The clocks' covariance is the Schur complement of the sources in the joint linearised fit. It
    is needed whole, since its large errors are correlated and move all sources together.
    """
    dims = found.positions.shape[1]
    placed = np.isfinite(found.positions[:, 0])
    fitted = np.isin(np.arange(len(placed)), rows)[placed]
    used = found.used[placed]
    roots = np.sqrt(weights[placed] * used)
    devices = np.array([device_of(name) for name in found.mic_names])
    membership = devices[:, None] == np.unique(devices[used.any(axis=0)])
    spare = (used.sum(axis=1) - dims - 1)[fitted].sum()
    clock_terms = (1 + drifting) * (membership.shape[1] - 1)
    if spare <= clock_terms:
        return np.full_like(found.covariances, np.nan)

    sight = np.nan_to_num(found.positions[placed, None] - found.mic_positions)
    sight /= np.maximum(np.linalg.norm(sight, axis=2, keepdims=True), np.finfo(float).tiny)
    by_source = roots[..., None] * np.pad(sight, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    by_clock = roots[..., None] * membership
    if drifting:
        times = found.emission_times[placed]
        elapsed = (times - times.mean()) / (times.std() or 1)
        by_clock = np.concatenate([by_clock, by_clock * elapsed[:, None, None]], axis=2)
    shifts = np.linalg.pinv(by_source) @ by_clock
    unexplained = np.concatenate(by_clock[fitted] - by_source[fitted] @ shifts[fitted])
    misfits = roots * np.nan_to_num(found.residuals[placed]) * found.speed_of_sound
    noise = np.sum(misfits[fitted] ** 2) / spare
    clocks = noise * np.linalg.pinv(unexplained.T @ unexplained, LEAST_INFORMATION, hermitian=True)

    covariances, gains = found.covariances.copy(), shifts[:, :dims]
    covariances[placed] += gains @ clocks @ gains.transpose(0, 2, 1)
    # The fit of the clocks took up part of the residuals, from which the noise was judged.
    return np.asarray(covariances * spare / (spare - clock_terms))
