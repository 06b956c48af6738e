"""The side of a flat array on which the user wants the sources."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from micmap.errors import InputError, require_choice
from micmap.records import Array
from micmap.sources.batch import Batch
from micmap.sources.checks import check_points
from micmap.sources.frame import Frame
from micmap.sources.layout import FLAT, UPRIGHT, Layout

SIDES = {"above": 1.0, "below": -1.0}


def toward_side(side: str | ArrayLike, mics: Array, frame: Frame, centres: Array) -> Array:
    """For each event, a direction from the centre of its microphones to the wanted side."""
    count, dims = mics.shape
    array = Layout.of(Batch.of(frame.mics(mics), np.zeros((count, 1)), np.ones((count, 1))))
    if isinstance(side, str):
        require_choice("side, unless it is a point,", side, SIDES)
        if array.has_sides[0] and abs(array.normal[-1, 0]) < UPRIGHT:
            raise InputError(
                f"side cannot be {side!r}: the microphones stand in an upright plane, so give a "
                "point on the wanted side"
            )
        return SIDES[side] * np.eye(dims)[:, -1:]
    point = frame.inward(check_points("side", side, 1, dims))
    if array.has_sides[0] and abs(array.height(point)[0]) <= array.extents[0, 0] + FLAT:
        raise InputError("side must be a point off the microphones' plane")
    return point - centres
