"""Pictures of a result, and the page that explains it."""

from micmap.records import Calibration
from micmap.report.page import report_html
from micmap.report.pictures import geometry_png, map_png
from micmap.report.scene import Scene
from micmap.report.views import draw_views

__all__ = ["calibration_report", "map_png"]


def calibration_report(result: Calibration) -> tuple[bytes, str]:
    """The contents of geometry.png and report.html, which show the same views."""
    scene = Scene.of_calibration(result)
    views = draw_views(scene) if scene.mics else None
    return geometry_png(result, views), report_html(result, views)
