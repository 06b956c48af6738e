import numpy as np
import pytest
from source_scenes import SPEED, codes, heard, room

from micmap.formats.tables import read_arrivals, read_positions
from micmap.geometry import distances
from micmap.sources import METHODS, locate_sources, robust
from micmap.sources.batch import Batch
from micmap.sources.layout import Layout
from micmap.sources.noise import NoisePrior


def spoil(scene, share, seed=0):
    """Move some arrivals by 0.2 to 3 m, and return which."""
    rng = np.random.default_rng(seed)
    wrong = rng.random(scene.times.shape) < share
    shift = rng.uniform(0.2, 3, wrong.shape) * rng.choice([-1, 1], wrong.shape)
    scene.times[:] += wrong * shift / SPEED
    return wrong


@pytest.mark.parametrize("noise", [None, 0.005 / SPEED])
@pytest.mark.parametrize(("mics", "share", "dims"), [(8, 0.1, 2), (9, 0.1, 3), (20, 0.3, 3)])
def test_the_wrong_arrivals_are_the_ones_rejected(mics, share, dims, noise):
    scene = room(mics, events=150, dims=dims, noise=0.005)
    wrong = spoil(scene, share)
    found = locate_sources(scene.times, scene.mics, robust=True, noise=noise)
    assert np.mean((found.used == ~wrong).all(axis=1)) >= 0.95
    assert np.mean(scene.errors(found) < 0.05) >= 0.97
    assert np.median(np.abs(found.residuals[wrong])) > 0.2 / SPEED
    assert np.mean(scene.errors(locate_sources(scene.times, scene.mics)) < 0.05) < 0.6


@pytest.mark.parametrize("method", METHODS)
def test_each_method_then_minimises_its_own_cost_on_the_rest(method):
    scene = room(events=6, noise=0.003)
    scene.times[:, 3] -= 100  # Early enough to become the reference, if it were kept.
    found = locate_sources(scene.times, scene.mics, method=method, robust=True)
    scene.times[:, 3] = np.nan
    plain = locate_sources(scene.times, scene.mics, method=method)
    assert found.positions == pytest.approx(plain.positions, abs=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.001, 0.1])
def test_clean_arrivals_are_kept_at_any_noise_level(noise):
    scene = room(events=100, noise=noise)
    assert locate_sources(scene.times, scene.mics, robust=True).used.mean() > 0.99


def test_one_event_alone_needs_no_noise_level():
    scene = room(mics=9, events=30, noise=0.005)
    scene.times[:, :2] += np.array([0.5, -2]) / SPEED
    used = np.array([locate_sources([row], scene.mics, robust=True).used[0] for row in scene.times])
    assert np.mean((used == (np.arange(9) > 1)).all(axis=1)) >= 0.9


def test_a_bird_heard_by_a_few_recorders_on_nearly_flat_ground():
    rng = np.random.default_rng(0)
    grid = [[40 * (k % 3), 40 * (k // 3), 0] for k in range(9)] + rng.uniform(-3, 3, (9, 3))
    scene = heard(grid, rng.uniform([0, 0, 5], [80, 80, 15], (60, 3)), noise=0.15)
    hears = distances(scene.sources, grid).argsort().argsort() < rng.integers(4, 7, (60, 1))
    junk = rng.uniform(-0.1, 0.1, hears.shape) * rng.choice([1, np.nan], hears.shape)
    weights = rng.uniform(0.4, 1, hears.shape) * np.where(hears, 1, 0.03)
    alone = [
        locate_sources([times], grid, weights=[weight], robust=True, side="above")
        for times, weight in zip(scene.times + np.where(hears, 0, junk), weights, strict=True)
    ]
    gaps = np.concatenate([found.positions for found in alone]) - scene.sources
    near = np.linalg.norm(gaps[:, :2], axis=1) < 2.5
    assert near.mean() >= 0.9
    assert all(alone[event].reasons[0] for event in np.flatnonzero(~near))


@pytest.mark.parametrize("robust", [False, True])
def test_unrelated_times_are_not_passed_off_as_a_source(robust):
    times = np.random.default_rng(0).uniform(0, 10, (200, 9)) / SPEED
    found = locate_sources(times, room(mics=9).mics, robust=robust)
    assert np.mean([bool(reason) for reason in found.reasons]) >= 0.9


def outdoors(events, seed=0):
    """Six sensors over 600 m of a town, whose positions and paths are good to 3 m."""
    rng = np.random.default_rng(seed)
    angles, radii = np.arange(6) + rng.uniform(0, 0.5, 6), [50, 300, 250, 400, 200, 350]
    sensors = np.column_stack([np.cos(angles), np.sin(angles)]) * np.array(radii)[:, None]
    return heard(sensors, rng.uniform(-150, 150, (events, 2)), noise=3.0, seed=seed)


def test_a_shot_alone_among_echoes_is_placed_or_doubted():
    scene, rng = outdoors(80), np.random.default_rng(1)
    scene.times[:] += (rng.random((80, 6)) < 0.15) * rng.uniform(10, 150, (80, 6)) / SPEED
    scene.times[::2, 3] = np.nan
    alone = [locate_sources([row], scene.mics, robust=True) for row in scene.times]
    errors = np.linalg.norm([found.positions[0] for found in alone] - scene.sources, axis=1)
    stated = np.array([found.position_std[0] for found in alone])
    sure = np.array([not found.reasons[0] for found in alone])
    assert np.mean(errors < 15) > 0.7 and sure.mean() > 0.45
    assert not (sure & (errors > 15) & (errors > 3 * stated)).any()


def test_one_arrival_to_check_by_is_doubted_however_often_the_shot_is_repeated():
    scene = outdoors(30)
    repeated = locate_sources([scene.times[0, :4]] * 3, scene.mics[:4], robust=True)
    assert all("unknown-noise" in each for each in codes(repeated))
    apart = locate_sources(scene.times[:, :4], scene.mics[:4], robust=True)
    assert not any("unknown-noise" in each for each in codes(apart))


def test_of_two_explanations_a_late_arrival_is_preferred_to_an_early_one():
    scene, found = outdoors(300), {}
    wrong = np.arange(5) == np.arange(300)[:, None] % 5
    for path in (40, -40):
        times = scene.times[:, :5] + wrong * path / SPEED
        used = locate_sources(times, scene.mics[:5], robust=True, noise=3 / SPEED).used
        found[path] = np.mean((used != wrong).all(axis=1))
    assert found[40] > found[-40] + 0.12


def test_another_choice_of_outliers_is_named_and_covered():
    scene = room(mics=6, events=300, noise=0.005)
    spoil(scene, 0.15)
    found = locate_sources(scene.times, scene.mics, robust=True)
    contested = np.array(["contested-outliers" in each for each in codes(found)])
    assert contested.sum() > 20
    assert np.mean((scene.errors(found) < 2 * found.position_std)[contested]) > 0.5


def test_a_few_among_many_wrong_arrivals_may_agree_by_chance():
    scene = room(mics=8, events=300, noise=0.005)
    spoil(scene, 0.35)
    found = locate_sources(scene.times, scene.mics, robust=True)
    by_chance = np.array(["chance-agreement" in each for each in codes(found)])
    wrong = scene.errors(found) > 0.3
    assert by_chance[wrong].mean() > 0.25 and np.mean(np.array(found.reasons)[wrong] == "") < 0.1
    assert not by_chance[found.used.sum(axis=1) > 6].any()


def test_the_same_seed_gives_the_same_result():
    scene = room(mics=20, noise=0.005)
    spoil(scene, 0.5)
    first, again = (locate_sources(scene.times, scene.mics, robust=True, seed=4) for _ in range(2))
    np.testing.assert_array_equal(first.positions, again.positions)


def test_measured_chirps_lose_their_outliers(public_data):
    times = read_arrivals(public_data / "lund/arrivals1.csv").times
    mics = read_positions(public_data / "lund/mics1.csv").coordinates
    found = locate_sources(times, mics, speed_of_sound=343.27, robust=True)
    assert 0.9 < found.used.mean() < 0.97
    assert 343.27 * np.sqrt(np.mean(found.residuals[found.used] ** 2)) < 0.04
    # The loudspeaker was carried, so it never moved far between two chirps.
    assert np.linalg.norm(np.diff(found.positions, axis=0), axis=1).max() < 1


def test_a_few_heavy_arrivals_among_many_light_wrong_ones_are_found_and_believed():
    scene, wrong = room(20, 200, noise=0.005), np.arange(20) >= 6
    scene.times[:] += wrong * np.random.default_rng(0).uniform(-3, 3, (200, 20)) / SPEED
    weights = np.tile(np.where(wrong, 0.02, 1), (200, 1))
    found = locate_sources(scene.times, scene.mics, robust=True, weights=weights)
    assert np.mean(scene.errors(found) < 0.15) > 0.95
    assert not any("chance-agreement" in each for each in codes(found))


def test_of_sets_that_fit_exactly_those_that_place_the_source_near_are_proposed():
    scene = room(5, 200, noise=0.005)
    scene.times[:, 0] += 1 / SPEED
    found = locate_sources(scene.times, scene.mics, robust=True, noise=0.005 / SPEED)
    assert np.mean(scene.errors(found) < 0.15) > 0.5


def test_of_two_exact_fits_the_one_among_the_microphones_has_more_evidence():
    mics, sources = room(6).mics - 5, np.array([[1.0, 0, 0], [100, 0, 0]])
    batch = Batch.of(mics.T[..., None], distances(mics, sources), np.ones((6, 2)))
    events = robust._Events(batch, Layout.of(batch), NoisePrior.given(np.full(2, 100.0)))
    near, far = robust._fit(events, batch.heard, sources.T)[2]
    assert near > far + 1
