"""A drawing as inline SVG."""

from __future__ import annotations

import base64

import numpy as np
from markupsafe import Markup, escape
from PIL import Image

from micmap.records import Array
from micmap.report.drawing import FONT_SIZE, PAPER, Cells, Dots, Drawing, Lines, Shape, Text
from micmap.report.png import encode


def svg(drawing: Drawing) -> Markup:
    """All text is escaped here, so the result is safe to put in a page as it is."""
    return Markup(
        f'<svg viewBox="0 0 {drawing.width:.0f} {drawing.height:.0f}" font-size="{FONT_SIZE}" '
        f'stroke-linejoin="round" role="img" aria-label="{escape(drawing.title)}">'
        + "\n".join(map(_element, drawing.shapes))
        + "</svg>"
    )


def _element(shape: Shape) -> str:
    match shape:
        case Lines(points, colour, width, fill):
            path = _path(points)
            inside = f'fill="{colour}" fill-opacity="{fill}"' if fill else 'fill="none"'
            return f'<path d="{path}" stroke="{colour}" stroke-width="{width}" {inside}/>'
        case Dots(points, radius, colour, hollow, titles):
            tips = [f"<title>{escape(title)}</title>" for title in titles] or [""] * len(points)
            circles = "".join(
                f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}">{tip}</circle>'
                for (x, y), tip in zip(points, tips, strict=True)
            )
            return f'<g fill="{PAPER if hollow else colour}" stroke="{colour}">{circles}</g>'
        case Text(x, y, text, colour, anchor, size, halo):
            rim = f' stroke="{PAPER}" stroke-width="2.5" paint-order="stroke"' * halo
            return (
                f'<text x="{x:.1f}" y="{y + 0.35 * size:.1f}" fill="{colour}" font-size="{size}" '
                f'text-anchor="{anchor}"{rim}>{escape(text)}</text>'
            )
        case Cells(x, y, width, height, colours):
            data = base64.b64encode(encode(Image.fromarray(colours))).decode()
            return (
                f'<image x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}" '
                'preserveAspectRatio="none" style="image-rendering:pixelated" '
                f'href="data:image/png;base64,{data}"/>'
            )


def _path(lines: Array) -> str:
    """Each point as a step from the one before, which keeps the numbers short."""
    if not len(lines):
        return ""
    steps = np.diff(lines.round(1).reshape(-1, 2), axis=0, prepend=0).round(1) + 0.0
    rows = steps.reshape(len(lines), -1).tolist()
    return "".join("m" + " ".join(f"{value:g}" for value in row) for row in rows)
