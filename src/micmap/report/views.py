"""The array from above and from the side, at one scale, with uncertainty ellipses."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from micmap.records import Array
from micmap.report.drawing import (
    GRID,
    INK,
    MIC,
    MUTED,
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
ELLIPSE_PIXELS = 22  # Magnify until a large ellipse has about this radius.
MOST_SOURCE_ELLIPSES = 100
MOST_SOURCE_LABELS = 40
VIEWS = {"From above": [0, 1], "From the side": [0, 2]}


@dataclass(frozen=True)
class Views:
    """Drawings in rows, and the points and magnification of the main views."""

    rows: list[list[Drawing]]
    shown: Scene
    magnification: float
    caption: str


@dataclass(frozen=True)
class _Frame:
    """The part of space on show, and the size of a view in pixels."""

    low: Array
    high: Array
    width: float
    tallest: float

    @classmethod
    def around(cls, scene: Scene, width: float, tallest: float) -> _Frame:
        points = np.vstack([scene.mics.positions, scene.sources.positions])
        return cls(points.min(axis=0), points.max(axis=0), width, tallest)

    @property
    def left(self) -> float:
        """Room for the tick labels, which are long in map coordinates."""
        return 26 + text_width(f"{-np.abs([self.low, self.high]).max():.2f}", 11)

    @property
    def pixels_per_metre(self) -> float:
        span = np.maximum(self.high - self.low, max(1e-3, 1e-9 * np.abs(self.high).max()))
        across = (self.width - self.left - RIGHT - 2 * PADDING) / span[0]
        return float(min(across, (self.tallest - 2 * PADDING) / span[1:].max()))


def draw_views(scene: Scene) -> Views:
    """The scene must have a microphone. One in two dimensions has no side view."""
    whole = replace(scene, sources=scene.near_sources())
    everything = _Frame.around(whole, PAGE_WIDTH / 2, 400)
    array_size = np.ptp(scene.mics.positions, axis=0).max()
    compact = array_size < COMPACT_ARRAY * (everything.high - everything.low).max()
    shown = whole
    if compact and not scene.of_sources:
        shown = replace(scene, sources=scene.sources.where(np.zeros(len(scene.sources), bool)))
    views = dict(list(VIEWS.items())[: scene.mics.positions.shape[1] - 1])
    wide = len(scene.mics) > MANY_MICS or scene.of_sources
    frame = (
        _Frame.around(shown, PAGE_WIDTH, 640) if wide else _Frame.around(shown, PAGE_WIDTH / 2, 440)
    )
    magnification = _magnification(shown, frame.pixels_per_metre)
    name_mics = not (compact and scene.of_sources)
    drawings = [
        _view(shown, frame, *view, magnification, name_mics, not wide) for view in views.items()
    ]
    rows = [[drawing] for drawing in drawings] if wide else [drawings]
    if shown is not whole:
        titled = [(f"{title}, with the sounds", axes) for title, axes in views.items()]
        rows.append([_view(whole, everything, *view, 0, False, True) for view in titled])
    size = "at true size" if magnification == 1 else f"magnified {magnification:,.0f} times"
    caption = f"Ellipses: 95% uncertainty, {size}."
    if strays := len(scene.sources) - len(whole.sources):
        caption += f" Distant sounds outside the picture: {strays}."
    return Views(rows, shown, magnification, caption)


def _has_ellipses(sources: Points) -> bool:
    return len(sources) <= MOST_SOURCE_ELLIPSES


def _magnification(scene: Scene, pixels_per_metre: float) -> float:
    """A round factor that makes the ellipses visible, and keeps most of them apart."""
    sizes = [0.0]
    for points, percentile in [(scene.mics, 90), (scene.sources, 60)]:
        variances = np.diagonal(points.covariances, axis1=1, axis2=2).max(axis=1)
        variances = variances[np.isfinite(variances)]
        if len(variances) and (points is scene.mics or scene.of_sources or _has_ellipses(points)):
            sizes.append(SIGMAS * np.sqrt(max(np.percentile(variances, percentile), 0)))
    pixels = max(sizes) * pixels_per_metre
    return round_down(float(np.clip(ELLIPSE_PIXELS / pixels, 1, 1000))) if pixels else 1.0


def _view(
    scene: Scene,
    frame: _Frame,
    title: str,
    axes: list[int],
    magnification: float,
    name_mics: bool,
    same_height: bool,
) -> Drawing:
    scale, spans = frame.pixels_per_metre, frame.high - frame.low
    span = spans[1:].max() if same_height else spans[axes[1]]
    height = max(span * scale + 2 * PADDING, 220, min(7 * len(scene.mics), 420))
    bounds = np.array([frame.left, TOP, frame.width - RIGHT, TOP + height])
    middle, centre = (bounds[:2] + bounds[2:]) / 2, ((frame.low + frame.high) / 2)[axes]
    stretch = scale * np.array([1, -1])

    drawing = Drawing(frame.width, TOP + height + BOTTOM, title)
    drawing.add(Text(frame.left, TOP / 2, title, size=14))
    _grid(drawing, bounds, centre, scale, axes)
    mics, sources = (
        middle + stretch * (p.positions[:, axes] - centre) for p in (scene.mics, scene.sources)
    )
    few = _has_ellipses(scene.sources)
    for points, pixels, colour, radius, kind in [
        (scene.sources, sources, SOURCE, 2.5 if few else 1.5, "event "),
        (scene.mics, mics, MIC, 3.5, ""),
    ]:
        is_result = (points is scene.sources) == scene.of_sources
        if magnification and (is_result or (few and not scene.of_sources)):
            covariances = points.covariances[:, axes][:, :, axes]
            outlines = _ellipses(pixels, covariances, magnification * stretch)
            outlines = np.clip(outlines, bounds[:2], bounds[2:])
            drawing.add(Lines(outlines, colour, 0.7 if is_result else 0.3, 0.1))
        for hollow in (False, True):
            chosen = points.doubtful == hollow
            titles = [kind + name for name in points.where(chosen).names]
            drawing.add(Dots(pixels[chosen], radius, colour, hollow, titles))

    names = [shorten(name) for name in scene.mics.names] if name_mics else []
    named, colours, minor = mics[: len(names)], [INK] * len(names), sources
    if scene.of_sources and len(sources) <= MOST_SOURCE_LABELS:
        named, names = np.vstack([named, sources]), names + scene.sources.names
        colours, minor = colours + [SOURCE] * len(sources), mics
    drawing.add(*labels(named, names, colours, bounds, minor[:: len(minor) // 500 + 1]))
    return drawing


def _grid(drawing: Drawing, bounds: Array, centre: Array, scale: float, axes: list[int]) -> None:
    left, top, right, bottom = bounds
    reach = (bounds[2:] - bounds[:2]) / 2 / scale
    least_step = (left + 6) / scale  # As wide as a label, and the same on both axes.
    across, up = (
        ticks(c - r, c + r, 99, least_step=least_step) for c, r in zip(centre, reach, strict=True)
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
