"""report.html: one page, with nothing to fetch, that says what a calibration found."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from micmap.formats.results import plain
from micmap.records import Calibration
from micmap.report.checks import repeat_command, tape_checks
from micmap.report.drawing import shorten
from micmap.report.residuals import draw_residuals
from micmap.report.scene import Points
from micmap.report.svg import svg
from micmap.report.timeline import device_columns, draw_timeline
from micmap.report.views import SIGMAS, Views
from micmap.version import VERSION


def report_html(result: Calibration, views: Views | None) -> str:
    """`views` are the result's own, or None if it places no microphone."""
    templates = Environment(
        loader=PackageLoader("micmap.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(svg=svg, fixed=_fixed, setting=_setting)
    command, lacking = repeat_command(result)
    return templates.get_template("report.html").render(
        result=result,
        version=VERSION,
        figures=_key_figures(result),
        views=views,
        space=_space(views) if views else None,
        timeline=draw_timeline(result),
        residuals=draw_residuals(result),
        has_fit=np.isfinite(result.residuals).any(),
        mics=list(zip(result.mic_names, result.mic_positions, result.mic_std, strict=True)),
        tape=tape_checks(result) if result.verdict != "failed" else [],
        clocks=_clocks(result),
        command=command,
        lacking=lacking,
    )


def _fixed(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}".replace("-", "−") if math.isfinite(value) else "–"


def _setting(value: Any) -> str:
    value = plain(value)
    if isinstance(value, float):
        return f"{value:.6g}"
    if value is None or isinstance(value, bool):
        return {None: "not given", True: "yes", False: "no"}[value]
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _key_figures(result: Calibration) -> dict[str, str]:
    placed = np.isfinite(result.mic_positions).all(axis=1)
    figures = {
        "microphones placed": f"{placed.sum()} of {placed.size}",
        "events used": f"{result.used.any(axis=1).sum()} of {len(result.used)}",
    }
    if len(stds := result.mic_std[np.isfinite(result.mic_std)]):
        figures["median uncertainty"] = f"± {_length(np.median(stds))}"
    if result.used.any():
        fitted = np.isfinite(result.residuals)
        rms = result.speed_of_sound * np.sqrt(np.mean(result.residuals[result.used] ** 2))
        figures["RMS residual"] = _length(rms)
        figures["arrivals rejected"] = f"{(fitted & ~result.used).sum()} of {fitted.sum()}"
    return figures | {"speed of sound": f"{result.speed_of_sound:.1f} m/s"}


def _length(metres: float) -> str:
    return f"{_fixed(metres, 2)} m" if metres >= 1 else f"{_fixed(1e3 * metres, 1)} mm"


def _clocks(result: Calibration) -> list[dict[str, Any]]:
    """A row for each device, from a microphone of it that has a clock."""
    devices = {device.name: device for device in result.devices}
    fastest = np.abs(np.nan_to_num(result.clock_drifts_ppm)).max(initial=1)
    rows = []
    for name, mics in device_columns(result).items():
        k = mics[int(np.isfinite(result.clock_offsets[mics]).argmax())]
        rows.append(
            {
                "name": name,
                "device": devices.get(name),
                "offset": result.clock_offsets[k],
                "offset_std": result.clock_offset_std[k],
                "drift": result.clock_drifts_ppm[k],
                "drift_std": result.clock_drift_std_ppm[k],
                "bar": np.nan_to_num(result.clock_drifts_ppm[k]) / fastest,
            }
        )
    return rows if result.devices or np.isfinite(result.clock_offsets).any() else []


def _space(views: Views) -> dict[str, Any]:
    """The points for the view that turns, about their middle and within a unit sphere."""
    mics, sources = views.shown.mics, views.shown.sources
    points = np.vstack([mics.positions, sources.positions])
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    radius = np.linalg.norm(points - centre, axis=1).max() or 1.0

    def entries(group: Points, magnification: float) -> list[list[Any]]:
        drawn = [magnification and np.isfinite(each).all() for each in group.covariances]
        shapes = group.covariances * (SIGMAS * (magnification or 1) / radius) ** 2
        return [
            [shorten(name), ((at - centre) / radius).round(4), shape.round(7) if ok else None]
            for name, at, shape, ok in zip(group.names, group.positions, shapes, drawn, strict=True)
        ]

    return plain(
        {
            "mics": entries(mics, views.magnification.mics),
            "sources": entries(sources, views.magnification.sources),
            "metres": radius,
        }
    )
