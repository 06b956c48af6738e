"""Drawings as a PNG file."""

from __future__ import annotations

import io
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from micmap.records import Array
from micmap.report.drawing import FONT_SIZE, PAPER, Cells, Dots, Drawing, Lines, Shape, Text

ZOOM, SHRINK = 3, 2  # Pillow draws hard edges, so draw large and average: 1.5 pixels to a pixel.
# Tried in turn for the scripts that DejaVu Sans lacks: those of Linux, macOS and Windows.
SYSTEM_FONTS = ("NotoSansCJK-Regular.ttc", "Arial Unicode.ttf", "msyh.ttc", "malgun.ttf")
ANCHORS = {"start": "lm", "middle": "mm", "end": "rm"}
NO_GLYPH = "\U0010ffff"

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont


def png(rows: Sequence[Sequence[Drawing]]) -> bytes:
    """The drawings side by side in rows."""
    width = max(sum(drawing.width for drawing in row) for row in rows)
    heights = [max(drawing.height for drawing in row) for row in rows]
    image = Image.new("RGB", (round(ZOOM * width), round(ZOOM * sum(heights))), PAPER)
    for k, row in enumerate(rows):
        corner = np.array([0.0, sum(heights[:k])])
        for drawing in row:
            for shape in drawing.shapes:
                _paint(image, shape, corner)
            corner[0] += drawing.width
    return encode(image.reduce(SHRINK))


def encode(image: Image.Image) -> bytes:
    content = io.BytesIO()
    image.save(content, "PNG", compress_level=4)
    return content.getvalue()


def can_show(text: str) -> bool:
    """Whether some font on this machine has all of the text's characters."""
    return _font_for(text, FONT_SIZE) is not None


def _paint(image: Image.Image, shape: Shape, corner: Array) -> None:
    pen = ImageDraw.Draw(image, "RGBA")
    match shape:
        case Lines(points, colour, width, fill):
            for line in ZOOM * (points + corner):
                if fill:
                    tint = (*ImageColor.getrgb(colour), round(255 * fill))
                    pen.polygon(line.ravel().tolist(), tint)
                pen.line(line.ravel().tolist(), colour, round(ZOOM * width))
        case Dots(points, radius, colour, hollow):
            for centre in points + corner:
                box = ZOOM * np.concatenate([centre - radius - 0.5, centre + radius + 0.5])
                pen.ellipse(box.tolist(), PAPER if hollow else colour, colour, ZOOM)
        case Text(x, y, text, colour, anchor, size, halo):
            font = _font_for(text, size) or _main_font(size)
            at = (ZOOM * (corner[0] + x), ZOOM * (corner[1] + y))
            pen.text(
                at, text, colour, font, ANCHORS[anchor], stroke_width=ZOOM * halo, stroke_fill=PAPER
            )
        case Cells():
            raise TypeError("grids of colour are drawn only as SVG")


def _font_for(text: str, size: int) -> Font | None:
    if text.isascii() or _covers(_main_font(size), text):
        return _main_font(size)
    return next((font for font in _system_fonts(size) if _covers(font, text)), None)


def _covers(font: Font, text: str) -> bool:
    absent = bytes(font.getmask(NO_GLYPH))
    return all(c.isascii() or bytes(font.getmask(c)) != absent for c in set(text))


@cache
def _main_font(size: int) -> Font:
    """DejaVu Sans, which comes with matplotlib; finding it does not import matplotlib."""
    package = find_spec("matplotlib")
    if package and package.origin:
        with suppress(OSError):
            file = Path(package.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
            return ImageFont.truetype(str(file), ZOOM * size)
    return ImageFont.load_default(ZOOM * size)


@cache
def _system_fonts(size: int) -> list[Font]:
    fonts: list[Font] = []
    for name in SYSTEM_FONTS:
        with suppress(OSError):
            fonts.append(ImageFont.truetype(name, ZOOM * size))
    return fonts
