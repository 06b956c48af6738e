"""The Cramér-Rao bound of a layout."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from micmap.clocks import device_numbers
from micmap.errors import InputError
from micmap.geometry import resolve_speed
from micmap.records import Array
from micmap.selfcal.covariance import Linearised
from micmap.selfcal.model import Problem, State


@dataclass(frozen=True, eq=False)
class Bound:
    """The least covariances of an unbiased estimate, after the best rigid alignment of the
    microphones. Clocks are relative to the first. What the layout leaves open is huge."""

    mic_covariances: Array
    source_covariances: Array
    clock_offset_covariance: Array  # (microphones, microphones), s²
    spare_equations: int

    @property
    def mic_std(self) -> Array:
        return np.sqrt(np.trace(self.mic_covariances, axis1=1, axis2=2))

    @property
    def source_std(self) -> Array:
        return np.sqrt(np.trace(self.source_covariances, axis1=1, axis2=2))

    @property
    def clock_offset_std(self) -> Array:
        return np.sqrt(np.diag(self.clock_offset_covariance))


def cramer_rao_bound(
    mics: ArrayLike,
    sources: ArrayLike,
    noise: ArrayLike,
    *,
    speed_of_sound: float = 343.0,
    shared_clock: bool = False,
    planar: bool = False,
    mic_names: Sequence[str] | None = None,
) -> Bound:
    """The accuracy that a layout allows, with unknown emission times and clock offsets.

    `mics` and `sources` are `(count, 3)`. `noise` is an arrival's standard deviation in seconds:
    one number, one a microphone, or `(events, microphones)`, with `inf` for an arrival that is
    not heard. `mic_names` tells which microphones are channels of one device.
    """
    speed = resolve_speed(speed_of_sound)
    mics, sources = _points("mics", mics), _points("sources", sources)
    shape = len(sources), len(mics)
    try:
        sigma = speed * np.broadcast_to(np.asarray(noise, float), shape)
    except (TypeError, ValueError):
        raise InputError(f"noise must be seconds that broadcast to {shape}") from None
    if not (sigma > 0).all() or not np.isfinite(sigma).any():
        raise InputError("noise must be a positive number of seconds")
    names = [str(k) for k in range(len(mics))] if mic_names is None else mic_names
    if len(names) != len(mics):
        raise InputError(f"mic_names has {len(names)} names for {len(mics)} microphones")

    centre = mics.mean(axis=0)
    axes = np.linalg.svd(mics - centre)[2] if planar else np.eye(3)
    mics, sources = (mics - centre) @ axes.T, (sources - centre) @ axes.T
    if planar and np.abs(mics[:, 2]).max() > 0.01 * np.abs(mics).max():
        raise InputError("planar: these microphones do not lie in one plane")
    least = sigma.min()
    problem = Problem(
        ranges=np.zeros(shape),
        weights=(least / sigma) ** 2,
        devices=device_numbers(names, shared_clock),
        times=np.zeros(shape),
        planar=planar,
    )
    state = State(mics, np.zeros((shape[1], 1)), sources, np.zeros(shape[0]), np.ones(()))
    linear = Linearised(problem, state, problem.weights)
    offsets = linear.clock_factor(0) * least / speed
    offsets = offsets - offsets[0]
    mic_covariances = least**2 * axes.T @ linear.mic_covariances() @ axes
    mic_covariances[~problem.live_mics] = np.nan
    source_covariances = least**2 * axes.T @ linear.source_covariances() @ axes
    return Bound(mic_covariances, source_covariances, offsets @ offsets.T, problem.redundancy)


def _points(argument: str, points: ArrayLike) -> Array:
    try:
        array = np.asarray(points, float)
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.ndim != 2 or array.shape[1] != 3 or len(array) < 2 or not np.isfinite(array).all():
        raise InputError(f"{argument} must be two or more finite positions, shaped (count, 3)")
    return array
