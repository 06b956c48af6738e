"""Follow a target with a network of sonar receivers: section III of Mourya et al.

Where the paper's (9) gives the two woken nodes the step γ, this uses the general (4), which
divides γ by each node's chance of waking, so that a well-linked node does not count for more.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from micmap.errors import InputError
from micmap.records import Array, Progress, no_progress
from micmap.tracking.graph import check_edges
from micmap.tracking.network import Network, require_positive
from micmap.tracking.receiver import Receiver
from micmap.tracking.records import Echoes, Track

# The costs grow with the square of the ranges, so the defaults follow their RMS length.
RELATIVE_STEP = 0.25  # Step times that length squared: the paper's, on its spiral.
RELATIVE_BEARING_WEIGHT = 0.3  # Right if 1° of bearing is as likely as 0.26% of range.
LAPLACIAN_STRENGTH = 5.0  # A gap between neighbours costs ten times a range residual of its size.
VARIATION_STRENGTH = 0.01  # Of that length: neighbours agree unless pulled apart by this much.
POOR_RANGES = 0.05  # Median residual, over that length, that noise does not explain.
POOR_BEARINGS = np.radians(15.0)


def track_target(
    echoes: Echoes,
    *,
    asynchronous: bool = False,
    iterations: int = 50,
    cone: bool = True,
    coupling: str = "consensus",
    strength: float | None = None,
    step: float | None = None,
    bearing_weight: float | None = None,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Track:
    """Run `iterations` of the network on each sample in turn.

    `asynchronous` wakes one pair of neighbours an iteration, not all. `cone` enforces (10).
    `step` and `bearing_weight` are the paper's γ and ω. `strength` weights a "laplacian" or, in
    metres, a "total-variation" `coupling`, against half the squared range residuals.
    """
    length = float(np.sqrt(np.nanmean(echoes.ranges**2)))
    step = RELATIVE_STEP / length**2 if step is None else step
    if bearing_weight is None:
        bearing_weight = RELATIVE_BEARING_WEIGHT * length
    if strength is None:
        strength = LAPLACIAN_STRENGTH if coupling == "laplacian" else VARIATION_STRENGTH * length
    require_positive("bearing_weight", bearing_weight)
    require_positive("strength", strength)
    if iterations < 1:
        raise InputError(f"iterations must be at least 1, not {iterations}")
    names = echoes.receiver_names
    links = combinations(range(len(names)), 2) if echoes.links is None else echoes.links
    receivers = [Receiver(at, cone=cone, bearing_weight=bearing_weight) for at in echoes.receivers]
    proximals = [receiver.proximal for receiver in receivers]
    order = np.argsort(echoes.samples, kind="stable")
    samples = np.split(order, np.flatnonzero(np.diff(echoes.samples[order])) + 1)

    _deliver(echoes, samples[0], receivers)
    network = Network(
        _starts(receivers, echoes.receivers),
        check_edges(links, names),
        step=step,
        coupling=coupling,
        strength=strength * length**2,
        shared=2,
        schedule="asynchronous" if asynchronous else "synchronous",
        seed=seed,
    )
    estimates = np.full((len(samples), len(names), 2), np.nan)
    for sample, rows in enumerate(samples):
        progress("Tracking", sample, len(samples))
        if np.isnan(echoes.ranges[rows]).all() and np.isnan(echoes.bearings[rows]).all():
            continue
        _deliver(echoes, rows, receivers)
        for _ in range(iterations):
            network.iterate(proximals)
        estimates[sample] = network.estimates[:, :2]
    settings = {
        "asynchronous": asynchronous,
        "iterations": iterations,
        "cone": cone,
        "coupling": coupling,
        "strength": strength,
        "step": step,
        "bearing_weight": bearing_weight,
        "seed": seed,
    }
    return Track(echoes, estimates, settings, _warnings(echoes, estimates.mean(axis=1), length))


def _deliver(echoes: Echoes, rows: Array, receivers: list[Receiver]) -> None:
    """Hand each receiver its own echoes."""
    for node, receiver in enumerate(receivers):
        own = rows[echoes.heard_by[rows] == node]
        receiver.hear(echoes.transmitters[own], echoes.ranges[own], echoes.bearings[own])


def _starts(receivers: list[Receiver], positions: Array) -> list[Array]:
    """Each receiver's own fix, or else the middle of the field."""
    middle = positions.mean(axis=0)
    fixes = zip((receiver.own_fix() for receiver in receivers), positions, strict=True)
    return [np.append(middle, np.hypot(*(middle - at))) if f is None else f for f, at in fixes]


def _warnings(echoes: Echoes, positions: Array, length: float) -> list[str]:
    ranges, bearings = (np.abs(r[np.isfinite(r)]) for r in echoes.residuals(positions))
    warnings = []
    if np.median(ranges) > POOR_RANGES * length:
        warnings.append(
            f"the track misses the ranges by {np.median(ranges):.3g} m: each must be the whole "
            "path from transmitter to target to receiver, and a fast target needs more iterations"
        )
    if len(bearings) and np.median(bearings) > POOR_BEARINGS:
        warnings.append(
            f"the track misses the bearings by {np.degrees(np.median(bearings)):.0f}°: give "
            "degrees anticlockwise from the x axis, unless they are declared compass bearings"
        )
    measured = np.bincount(echoes.samples, np.isfinite(echoes.ranges))
    measured += np.bincount(echoes.samples, np.isfinite(echoes.bearings))
    if thin := int((measured < 2).sum()):
        warnings.append(
            f"{thin} of {len(measured)} samples have fewer than the two measurements that fix a "
            "position; echoes form a sample only if their times are equal"
        )
    return warnings
