"""geometry.png and map.png: a result's views under a heading that lets them stand alone."""

from __future__ import annotations

import textwrap
from dataclasses import replace

import numpy as np

from micmap.records import Calibration, Locations
from micmap.report.drawing import MIC, MUTED, SOURCE, Dots, Drawing, Text, text_width
from micmap.report.png import can_show, png
from micmap.report.scene import Scene
from micmap.report.views import PAGE_WIDTH, Views, draw_views

MARGIN, LINE = 20, 20  # Pixels
LINE_CHARACTERS = 140


def geometry_png(result: Calibration, views: Views | None) -> bytes:
    """`views` are the result's own; without any, the picture gives the reasons."""
    scene = Scene.of_calibration(result)
    title = (
        f"Verdict: {result.verdict}. {len(scene.mics)} of {len(result.mic_names)} microphones "
        f"and {len(scene.sources)} of {len(result.source_positions)} sounds placed."
    )
    return _picture(title, result.reasons, scene, views, result.mic_names)


def map_png(result: Locations) -> bytes:
    scene = Scene.of_locations(result)
    title = f"{len(scene.sources)} of {len(result.positions)} sounds located ({result.method})."
    return _picture(title, [], scene, draw_views(scene) if scene.mics else None, result.mic_names)


def _picture(
    title: str, remarks: list[str], scene: Scene, views: Views | None, order: list[str]
) -> bytes:
    names = [name if can_show(name) else f"#{order.index(name) + 1}" for name in scene.mics.names]
    if views and names != scene.mics.names:
        views = draw_views(replace(scene, mics=replace(scene.mics, names=names)))
        remarks = [*remarks, "A name that no font here can show is replaced by # and its number."]
    lines = [line for remark in remarks for line in textwrap.wrap(remark, LINE_CHARACTERS)]
    heading = Drawing(PAGE_WIDTH, LINE * (len(lines) + 3.5), title)
    heading.add(Text(MARGIN, LINE + 4, title, size=16))
    heading.add(*(Text(MARGIN, LINE * (k + 2.5), line) for k, line in enumerate(lines)))
    if views is None:
        return png([[heading]])
    keys = [("microphone", MIC, False), ("sound", SOURCE, False)]
    keys += [("doubtful sound", SOURCE, True)] * bool(scene.sources.doubtful.any())
    x, y = MARGIN + 4.0, heading.height - LINE
    for name, colour, hollow in keys:
        heading.add(Dots(np.array([[x, y]]), 3.5, colour, hollow), Text(x + 10, y, name, MUTED))
        x += text_width(name) + 32
    heading.add(Text(MARGIN, heading.height, views.caption.strip(), MUTED))
    heading.height += LINE
    return png([[heading], *views.rows, [Drawing(PAGE_WIDTH, 8, "")]])
