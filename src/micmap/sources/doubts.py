"""Why an event has no position, or a doubtful one, in plain words."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from micmap.records import Array
from micmap.sources.algebra import apply, dot, length, unit
from micmap.sources.batch import Batch
from micmap.sources.frame import Frame
from micmap.sources.layout import Layout
from micmap.sources.outliers import Inliers
from micmap.sources.search import Choice, escaped

DISTINCT = 3.0  # Standard deviations beyond which another position is a different answer,
LEAST_DISTINCT = 1e-4  # and array radii: exact data leave no deviation to speak of.
IMPRECISE = 0.5  # Standard deviation over the distance from the array, or over its radius.
DISTANT = 3.0  # Array radii beyond which only the wavefront's curvature tells the distance.
FAINT_CURVATURE = 1 / 6  # Relative error of the distance at which echoes can mimic that curvature.


def unplaceable(batch: Batch, layout: Layout) -> dict[int, str]:
    """The events that cannot be placed at all, each with its reason."""
    needed, shape = batch.dims + 1, "on one line" if batch.dims == 3 else "in one spot"
    reasons = dict.fromkeys(
        np.flatnonzero(layout.degenerate).tolist(),
        f"the microphones that heard it lie {shape}, so it could be anywhere on a circle",
    )
    for event in np.flatnonzero(batch.spare < 0).tolist():
        count = batch.spare[event] + needed
        reasons[event] = f"too few arrivals: {count}, where a position needs {needed}"
    return reasons


def doubts(
    batch: Batch,
    layout: Layout,
    frame: Frame,
    choice: Choice,
    covariances: Array,
    ill_fitting: Array,
    inliers: Inliers | None,
    sided: bool,
) -> dict[int, str]:
    """The reasons of those solved events that have any."""
    positions, found = choice.positions, dict[int, str]()
    lost = escaped(positions)

    def say(events: Array, reason: str | Callable[[int], str]) -> None:
        for event in np.flatnonzero(events & ~lost).tolist():
            text = reason if isinstance(reason, str) else reason(event)
            found[event] = f"{found[event]}; {text}" if event in found else text

    def differs(others: Array) -> Array:
        gap = length(others - positions)
        return (gap > LEAST_DISTINCT) & ~(gap <= DISTINCT * deviation_along(others - positions))

    def deviation_along(vectors: Array) -> Array:
        direction = unit(vectors)
        return np.sqrt(np.abs(dot(direction, apply(covariances, direction))))

    def metres_to(others: Array, event: int) -> str:
        return f"{frame.size * np.linalg.norm(others[:, event] - positions[:, event]):.3g} m"

    plane = "plane" if batch.dims == 3 else "line"
    height, std = layout.height(positions), np.sqrt(np.trace(covariances))
    rivalled = differs(choice.rivals)
    mirrored = rivalled & layout.has_sides & (height * layout.height(choice.rivals) < 0)
    if not sided:
        say(
            mirrored | layout.flat & (height > LEAST_DISTINCT),
            f"its mirror image in the microphones' {plane} fits too: choose a side",
        )
    say(
        rivalled & (sided | ~mirrored),
        lambda event: f"a second position, {metres_to(choice.rivals, event)} away, fits too",
    )
    if sided:
        limit = np.maximum(DISTINCT * deviation_along(layout.normal), layout.extents[0])
        say(layout.has_sides & (height < -limit), f"it fits only on the other side of the {plane}")
    if inliers is not None:
        rivals = inliers.rivals
        say(
            differs(rivals),
            lambda event: f"another choice of outliers puts it {metres_to(rivals, event)} away",
        )
        say(inliers.by_chance, "so few arrivals agree that they may do so by chance")
    say(
        ill_fitting & choice.converged,
        "the arrivals fit no position well: some may be echoes or other sounds",
    )
    say(batch.spare == 0, "no arrival is spare, so a wrong one would go unnoticed")
    outward = positions - layout.centre
    reach = np.maximum(length(outward), layout.radius)
    say(
        (reach > DISTANT * layout.radius) & (deviation_along(outward) > FAINT_CURVATURE * reach),
        "the array is small for its distance, which may be far greater; the direction is surer",
    )
    say(
        std > IMPRECISE * reach, lambda event: f"it is uncertain by {frame.size * std[event]:.3g} m"
    )
    say(~choice.converged, "the iteration had not converged when it stopped")
    for event in np.flatnonzero(lost).tolist():
        direction = ", ".join(f"{part:z.2f}" for part in unit(positions[:, event]))
        found[event] = f"the arrivals give a direction, ({direction}), but no distance"
    return found
