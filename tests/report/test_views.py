import io
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_results import made_calibration, made_locations
from PIL import Image, ImageColor

from micmap.report import calibration_report, map_png
from micmap.report.drawing import MIC, SOURCE, Dots, Lines, Text, shorten, ticks
from micmap.report.labels import label_boxes
from micmap.report.scene import Scene
from micmap.report.views import draw_views

pytestmark = pytest.mark.filterwarnings("error")


def shape(drawing, kind, colour):
    return next(each for each in drawing.shapes if isinstance(each, kind) and each.colour == colour)


def pixels_of(picture, colour):
    image = np.asarray(Image.open(io.BytesIO(picture)))
    return (image == ImageColor.getrgb(colour)).all(axis=2).sum()


def test_both_views_are_true_to_one_scale_and_so_are_the_ellipses():
    result = made_calibration()
    result.mic_covariances[:] = np.diag([0.004, 0.002, 0.001]) ** 2
    views = draw_views(Scene.of_calibration(result))
    ((above, side),) = views.rows
    scale = np.ptp(shape(above, Dots, MIC).points[:, 0]) / np.ptp(result.mic_positions[:, 0])
    for drawing, axis, std in [(above, 1, 0.002), (side, 2, 0.001)]:
        dots, points = shape(drawing, Dots, MIC).points, result.mic_positions[:, [0, axis]]
        np.testing.assert_allclose(dots - dots[0], scale * (points - points[0]) * [1, -1])
        radii = np.ptp(shape(drawing, Lines, MIC).points[0], axis=0) / 2 / scale
        expected = np.sqrt(-2 * np.log(0.05)) * np.array([0.004, std]) * views.magnification.mics
        np.testing.assert_allclose(radii, expected, rtol=1e-3)
    assert f"magnified {views.magnification.mics:.0f} times for microphones" in views.caption


def test_tick_labels_stand_where_their_coordinates_do_even_on_a_map_grid():
    result = made_calibration()
    for points in (result.mic_positions, result.source_positions):
        points += (371296, 5934638, 738)
    result.mic_positions[0, :2] = 371300, 5934640
    above = draw_views(Scene.of_calibration(result)).rows[0][0]
    texts = {each.text: each for each in above.shapes if isinstance(each, Text)}
    assert (texts["371300"].x, texts["5934640"].y) == pytest.approx(
        shape(above, Dots, MIC).points[0]
    )


def test_a_compact_array_gets_views_of_its_own():
    result = made_calibration()
    result.mic_positions[:] /= 50
    close, overview = draw_views(Scene.of_calibration(result)).rows
    assert np.ptp(shape(close[0], Dots, MIC).points[:, 0]) > 250
    assert len(shape(overview[0], Dots, SOURCE).points) == 20


def test_a_stray_source_does_not_shrink_the_map():
    result = made_calibration()
    result.source_positions[3] = 900
    views = draw_views(Scene.of_calibration(result))
    assert len(views.shown.sources) == 19 and "Too far to show: 1" in views.caption


@pytest.mark.parametrize("seed", range(5))
def test_the_names_of_close_pairs_in_a_flat_view_do_not_collide(seed):
    points = np.random.default_rng(seed).uniform((44, 130), (950, 200), (24, 2))
    points = np.vstack([points, points + 3])
    bounds = np.array([0, 0, 1000, 336])
    boxes, _ = label_boxes(points, [f"dev{k:02d}:1" for k in range(48)], bounds, np.empty((0, 2)))
    overlap = np.minimum(boxes[:, None, 2:], boxes[:, 2:]) - np.maximum(
        boxes[:, None, :2], boxes[:, :2]
    )
    np.testing.assert_array_equal((overlap > 0).all(axis=2), np.eye(48))
    assert (boxes[:, :2] >= bounds[:2]).all() and (boxes[:, 2:] <= bounds[2:]).all()


@given(st.floats(-1e7, 1e7), st.floats(1e-3, 1e5))
def test_ticks_are_few_distinct_and_say_their_value(low, span):
    found = ticks(low, low + span, 10)
    assert 3 <= len(set(found.values())) == len(found) <= 11
    for value, label in found.items():
        assert float(label.replace("−", "-")) == pytest.approx(value, abs=1e-4 * span)


def test_long_names_keep_both_ends():
    assert shorten("AudioMoth_A3_20240501_053000_left") == "AudioMoth_…053000_left"


def test_the_picture_shows_the_points_whatever_their_names():
    result = made_calibration(names=["$x^{$", "\U0010fffd", "two\nlines", "د", "e"])
    picture = calibration_report(result)[0]
    assert pixels_of(picture, MIC) > 400 and pixels_of(picture, SOURCE) > 400


@pytest.mark.parametrize(("size", "views"), [(2, 1), (3, 2)])
def test_the_map_of_sources(size, views):
    result = made_locations(size)
    assert len(draw_views(Scene.of_locations(result)).rows) == views
    nothing = replace(result, positions=result.positions * np.nan)
    assert pixels_of(map_png(result), SOURCE) > pixels_of(map_png(nothing), SOURCE) + 50
