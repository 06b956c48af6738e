from dataclasses import replace

import numpy as np
import pytest

import micmap
from micmap.tracking import Echoes, spiral, track_target


def rms(track, settling=20):
    return np.sqrt(np.mean(track.errors[settling:] ** 2))


def exact(samples=6):
    echoes = spiral(samples=samples)
    ranges, bearings = echoes.residuals(echoes.true_positions)
    return replace(echoes, ranges=echoes.ranges - ranges, bearings=echoes.bearings - bearings)


@pytest.mark.parametrize(("asynchronous", "limit"), [(False, 5), (True, 15)])
def test_the_papers_spiral_is_tracked_and_needs_the_cone(asynchronous, limit):
    error = rms(micmap.track(asynchronous=asynchronous))
    assert error <= limit
    assert rms(micmap.track(asynchronous=asynchronous, cone=False)) > 5 * error


@pytest.mark.parametrize("coupling", ["consensus", "laplacian", "total-variation"])
@pytest.mark.parametrize("cone", [True, False])
def test_exact_echoes_give_the_exact_track(coupling, cone):
    found = track_target(exact(3), coupling=coupling, cone=cone, iterations=200)
    assert found.errors.max() < 0.05 and found.disagreement.max() < 0.05
    assert not found.warnings


def test_a_weak_coupling_lets_the_receivers_disagree():
    echoes = spiral(samples=3)
    weak, strong = (track_target(echoes, coupling="laplacian", strength=s) for s in (0.01, 100))
    assert (weak.disagreement > 10 * strong.disagreement).all()


def test_scale_and_map_coordinates_do_not_matter():
    echoes, origin = spiral(samples=4), np.array([371_300.0, 5_934_600.0])
    small = replace(
        echoes,
        receivers=echoes.receivers / 100 + origin,
        transmitters=echoes.transmitters / 100 + origin,
        ranges=echoes.ranges / 100,
    )
    found = 100 * (track_target(small).positions - origin)
    assert found == pytest.approx(track_target(echoes).positions, abs=1e-3)


def test_ranges_alone_are_enough():
    echoes = exact()
    assert track_target(replace(echoes, bearings=echoes.bearings * np.nan)).errors[-1] < 0.05


def test_a_deaf_receiver_learns_the_track_from_its_neighbours():
    echoes = exact()
    gaps = np.where(echoes.heard_by == 4, np.nan, 0)
    found = track_target(
        replace(echoes, ranges=echoes.ranges + gaps, bearings=echoes.bearings + gaps)
    )
    assert found.estimates[-1, 4] == pytest.approx(echoes.true_positions[-1], abs=0.05)


def test_a_sample_without_echoes_has_no_position():
    echoes = exact()
    gaps = np.where(echoes.times == 2, np.nan, 0)
    found = track_target(
        replace(echoes, ranges=echoes.ranges + gaps, bearings=echoes.bearings + gaps)
    )
    assert np.isnan(found.errors).tolist() == [False, False, True, False, False, False]
    assert "1 of 6 samples" in found.warnings[0]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_one_receiver_tracks_by_range_and_bearing(asynchronous):
    origin = np.zeros((1, 2))
    one = np.ones(1)
    echoes = Echoes(["a"], origin, one, np.zeros(1, int), origin, 10 * one, np.arctan2(4 * one, 3))
    assert track_target(echoes, asynchronous=asynchronous).positions[0] == pytest.approx([3, 4])


def test_one_way_ranges_are_noticed():
    echoes = spiral(samples=3)
    assert "whole path" in track_target(replace(echoes, ranges=echoes.ranges / 2)).warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ranges": np.ones(3)}, "ranges must be an array of shape"),
        ({"ranges": -np.ones(12)}, "must be positive"),
        ({"heard_by": np.full(12, 6)}, "from 0 to 5"),
        ({"times": np.full(12, np.nan)}, "no gaps"),
    ],
)
def test_malformed_echoes_are_refused(change, message):
    with pytest.raises(micmap.InputError, match=message):
        replace(spiral(samples=1), **change)
