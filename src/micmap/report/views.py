"""The array from above and from the side, at one scale, with uncertainty ellipses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from micmap.records import Array
from micmap.report.drawing import (
    DARK_SOURCE,
    GRID,
    INK,
    MIC,
    MUTED,
    PALE_SOURCE,
    SOURCE,
    Dots,
    Drawing,
    Lines,
    Text,
    rectangle,
    round_down,
    segments,
    shorten,
    text_width,
    ticks,
)
from micmap.report.labels import labels
from micmap.report.scene import Points, Scene

PAGE_WIDTH = 1080
TOP, BOTTOM, RIGHT, PADDING = 30, 40, 14, 44  # Pixels around the plot, and inside its frame.
MANY_MICS = 16  # With more, each view takes the page's whole width.
COMPACT_ARRAY = 0.3  # Below this share of the scene's size, the array gets views of its own.
SIGMAS = 2.448  # The ellipse that holds 95% of a two-dimensional Gaussian.
ELLIPSE_PIXELS = 24  # Magnify until a large ellipse has about this radius.
MANY_SOURCES = 100  # With more, a calibration's sources are a pale background, without ellipses.
MOST_SOURCE_LABELS = 40
VIEWS = {"From above": [0, 1], "From the side": [0, 2]}


class Magnification(NamedTuple):
    """Of the ellipses; 0 where none are drawn."""

    mics: float
    sources: float


@dataclass(frozen=True)
class Views:
    """Drawings in rows, and the points and magnification of the main views."""

    rows: list[list[Drawing]]
    shown: Scene
    magnification: Magnification
    caption: str


@dataclass(frozen=True)
class _Frame:
    """The part of space on show, and how its views are laid out."""

    low: Array
    high: Array
    side_by_side: bool
    named: bool

    @classmethod
    def around(cls, scene: Scene, side_by_side: bool, named: bool) -> _Frame:
        points = np.vstack([scene.mics.positions, scene.sources.positions])
        return cls(points.min(axis=0), points.max(axis=0), side_by_side, named)

    @property
    def width(self) -> float:
        return PAGE_WIDTH / 2 if self.side_by_side else PAGE_WIDTH

    @property
    def left(self) -> float:
        """Room for the tick labels, which are long in map coordinates."""
        return 26 + text_width(f"{-np.abs([self.low, self.high]).max():.2f}", 11)

    @property
    def pixels_per_metre(self) -> float:
        span = np.maximum(self.high - self.low, max(1e-3, 1e-9 * np.abs(self.high).max()))
        across = (self.width - self.left - RIGHT - 2 * PADDING) / span[0]
        tallest = 440 if self.side_by_side else 640
        return float(min(across, (tallest - 2 * PADDING) / span[1:].max()))


def draw_views(scene: Scene) -> Views:
    """The scene must have a microphone. One in two dimensions has no side view."""
    views = list(VIEWS.items())[: scene.mics.positions.shape[1] - 1]
    whole = replace(scene, sources=scene.near_sources())
    overview = _Frame.around(whole, side_by_side=True, named=False)
    array_size = np.ptp(scene.mics.positions, axis=0).max()
    compact = array_size < COMPACT_ARRAY * (overview.high - overview.low).max()
    shown = whole
    if compact and not scene.of_sources:
        shown = replace(scene, sources=scene.sources.where(np.zeros(len(scene.sources), bool)))
    side_by_side = len(scene.mics) <= MANY_MICS and not scene.of_sources
    frame = _Frame.around(shown, side_by_side, named=not (compact and scene.of_sources))
    few_sources = scene.of_sources or len(shown.sources) <= MANY_SOURCES
    source_pixels = ELLIPSE_PIXELS if scene.of_sources else ELLIPSE_PIXELS / 2
    magnification = Magnification(
        _magnification(shown.mics, frame, ELLIPSE_PIXELS),
        _magnification(shown.sources, frame, source_pixels) * few_sources,
    )
    drawings = [_view(shown, frame, title, axes, magnification) for title, axes in views]
    rows = [drawings] if side_by_side else [[drawing] for drawing in drawings]
    if shown is not whole:
        titled = [(f"{title}, with the sounds", axes) for title, axes in views]
        rows.append([_view(whole, overview, *view, Magnification(0, 0)) for view in titled])
    return Views(rows, shown, magnification, _caption(magnification, scene, whole))


def _magnification(points: Points, frame: _Frame, wanted_pixels: float) -> float:
    """A round factor that makes the ellipses visible and keeps most apart; 0 if there are none."""
    variances = np.diagonal(points.covariances, axis1=1, axis2=2).max(axis=1)
    variances = variances[np.isfinite(variances) & (variances > 0)]
    if not len(variances):
        return 0.0
    pixels = SIGMAS * np.sqrt(np.percentile(variances, 80)) * frame.pixels_per_metre
    return round_down(float(np.clip(wanted_pixels / pixels, 1, 1000)))


def _caption(magnification: Magnification, scene: Scene, whole: Scene) -> str:
    sizes = [
        f"{'at true size' if factor == 1 else f'magnified {factor:.0f} times'} for {kind}"
        for kind, factor in zip(("microphones", "sounds"), magnification, strict=True)
        if factor
    ]
    caption = f"Ellipses: 95% uncertainty, {', '.join(sizes)}." if sizes else ""
    strays = len(scene.sources) - len(whole.sources)
    return caption + f" Too far to show: {strays} of the sounds." * bool(strays)


def _view(
    scene: Scene, frame: _Frame, title: str, axes: list[int], magnification: Magnification
) -> Drawing:
    scale, spans = frame.pixels_per_metre, frame.high - frame.low
    span = spans[1:].max() if frame.side_by_side else spans[axes[1]]
    height = max(span * scale + 2 * PADDING, 220, min(7 * len(scene.mics), 420))
    bounds = np.array([frame.left, TOP, frame.width - RIGHT, TOP + height])
    middle, centre = (bounds[:2] + bounds[2:]) / 2, ((frame.low + frame.high) / 2)[axes]
    stretch = scale * np.array([1, -1])
    mics = middle + stretch * (scene.mics.positions[:, axes] - centre)
    sources = middle + stretch * (scene.sources.positions[:, axes] - centre)

    drawing = Drawing(frame.width, TOP + height + BOTTOM, title)
    drawing.add(Text(frame.left, TOP / 2, title, size=14))
    _grid(drawing, bounds, centre, scale, axes)
    crowd = len(sources) > MANY_SOURCES and not scene.of_sources
    source_style = (PALE_SOURCE, 1.3) if crowd else (SOURCE, 2.2)
    for points, pixels, factor, (colour, radius), kind in [
        (scene.sources, sources, magnification.sources, source_style, "event "),
        (scene.mics, mics, magnification.mics, (MIC, 3.2), ""),
    ]:
        if factor:
            outlines = _ellipses(pixels, points.covariances[:, axes][:, :, axes], factor * stretch)
            drawing.add(Lines(_within(outlines, bounds), colour, 0.5, 0.1))
        for hollow in (False, True):
            chosen = points.doubtful == hollow
            titles = [kind + name for name in points.where(chosen).names]
            drawing.add(Dots(pixels[chosen], radius, colour, hollow, titles))

    names = [shorten(name) for name in scene.mics.names] if frame.named else []
    named, colours, minor = mics[: len(names)], [INK] * len(names), sources
    if scene.of_sources and len(sources) <= MOST_SOURCE_LABELS:
        named, names = np.vstack([named, sources]), names + scene.sources.names
        colours, minor = colours + [DARK_SOURCE] * len(sources), mics
    drawing.add(*labels(named, names, colours, bounds, minor[:0] if crowd else minor[:500]))
    return drawing


def _grid(drawing: Drawing, bounds: Array, centre: Array, scale: float, axes: list[int]) -> None:
    left, top, right, bottom = bounds
    reach = (bounds[2:] - bounds[:2]) / 2 / scale
    across, up = (
        ticks(middle - half, middle + half, 99, least_step=pixels / scale)
        for middle, half, pixels in zip(centre, reach, (left + 6, 45), strict=True)
    )
    xs = (left + right) / 2 + scale * (np.array(list(across)) - centre[0])
    ys = (top + bottom) / 2 - scale * (np.array(list(up)) - centre[1])
    drawing.add(
        Lines(np.vstack([segments(xs, top, xs, bottom), segments(left, ys, right, ys)]), GRID),
        Lines(rectangle(*bounds), MUTED, 0.7),
        Text((left + right) / 2, bottom + 28, "x (m)", MUTED, "middle"),
        Text(left - 8, TOP / 2, f"{'xyz'[axes[1]]} (m)", MUTED, "end"),
    )
    for x, label in zip(xs, across.values(), strict=True):
        if x + text_width(label, 11) / 2 < drawing.width:
            drawing.add(Text(x, bottom + 12, label, MUTED, "middle", 11))
    for y, label in zip(ys, up.values(), strict=True):
        drawing.add(Text(left - 6, y, label, MUTED, "end", 11))


def _ellipses(centres: Array, covariances: Array, stretch: Array) -> Array:
    """Outlines in pixels, for the points whose covariance is known."""
    known = np.isfinite(covariances).all(axis=(1, 2))
    variances, directions = np.linalg.eigh(covariances[known])
    angles = np.linspace(0, 2 * np.pi, 33)
    circle = SIGMAS * np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = (circle * np.sqrt(np.maximum(variances, 0))[:, None]) @ directions.transpose(0, 2, 1)
    return centres[known, None] + stretch * offsets


def _within(outlines: Array, bounds: Array) -> Array:
    """Press what lies outside onto the frame, in steps fine enough not to bend what is inside."""
    if ((outlines < bounds[:2]) | (outlines > bounds[2:])).any() and len(outlines) <= MANY_SOURCES:
        steps = np.linspace(outlines[:, :-1], outlines[:, 1:], 6, axis=2)
        outlines = steps.reshape(len(outlines), -1, 2)
    return np.clip(outlines, bounds[:2], bounds[2:])
