"""A picture as a list of shapes in pixels, from the top left. `svg` and `png` render it.

The pictures are part of every run, and a plotting library would take longer to import than they
take to draw. As SVG, names also appear in any script that the reader's browser knows.
"""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from micmap.records import Array

INK, MUTED, GRID, PAPER = "#1c2530", "#5d6975", "#e4e8ec", "#ffffff"
MIC, SOURCE, REJECTED = "#1565b0", "#d9730d", "#c4161c"
PALE_SOURCE, DARK_SOURCE = "#eeb57d", "#964a00"
FONT_SIZE = 12
LONGEST_LABEL = 22  # Characters; the tables give names in full.

Anchor = Literal["start", "middle", "end"]


class Lines(NamedTuple):
    """Polylines `(count, points, 2)`. With `fill`, the opacity of their inside, they are closed."""

    points: Array
    colour: str
    width: float = 1.0
    fill: float = 0.0


class Dots(NamedTuple):
    """`titles` appear when the pointer rests on a dot."""

    points: Array
    radius: float
    colour: str
    hollow: bool = False
    titles: Sequence[str] = ()


class Text(NamedTuple):
    """`y` is the middle of the line. A `halo` of paper keeps it legible over other shapes."""

    x: float
    y: float
    text: str
    colour: str = INK
    anchor: Anchor = "start"
    size: int = FONT_SIZE
    halo: bool = False


class Cells(NamedTuple):
    """A grid of colours `(rows, columns, 3)` that fills a rectangle."""

    x: float
    y: float
    width: float
    height: float
    colours: Array


Shape = Lines | Dots | Text | Cells


@dataclass
class Drawing:
    """`title` describes the picture to those who cannot see it."""

    width: float
    height: float
    title: str
    shapes: list[Shape] = field(default_factory=list)

    def add(self, *shapes: Shape) -> None:
        self.shapes += shapes


def segments(x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike) -> Array:
    """Points for `Lines`, from end points that broadcast."""
    return np.stack(np.broadcast_arrays(x0, y0, x1, y1), axis=-1).reshape(-1, 2, 2)


def rectangle(left: float, top: float, right: float, bottom: float) -> Array:
    return np.array([[(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]])


def ticks(low: float, high: float, count: float, *, least_step: float = 0) -> dict[float, str]:
    """At most about `count` round values in a range, with their labels."""
    rough = max((high - low) / max(count, 1), least_step)
    decade = 10.0 ** math.floor(math.log10(rough))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= rough)
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    values = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return {value: f"{value:z.{decimals}f}".replace("-", "−") for value in values}


def round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(value))
    return next(factor * decade for factor in (5, 2, 1, 0.5) if factor * decade <= value)


def shorten(name: str) -> str:
    """One line. Both ends stay, since recorders' names often differ only at one of them."""
    name = "".join(c if unicodedata.category(c) not in ("Cc", "Cs") else " " for c in name)
    half = LONGEST_LABEL // 2
    return name if len(name) <= LONGEST_LABEL else f"{name[: half - 1]}…{name[-half:]}"


def text_width(text: str, size: int = FONT_SIZE) -> float:
    """An estimate for a wide sans-serif font, since the reader's own is unknown."""
    return size * sum(map(_character_width, text))


def _character_width(character: str) -> float:
    if character in "mwMW@%…" or unicodedata.east_asian_width(character) in "WF":
        return 1.0
    if character in "fijlrtI.,:;'/()- ":
        return 0.38
    return 0.74 if character.isupper() or character in "&<>=+−" else 0.64
