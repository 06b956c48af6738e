import numpy as np
import pytest
from source_scenes import SPEED, flat_array, room

from micmap.sources import METHODS, locate_sources


def mean_squared_score(scene, found):
    """1 if the covariances are right."""
    errors = found.positions - scene.sources
    whitened = np.linalg.solve(np.linalg.cholesky(found.covariances), errors[..., None])
    return np.mean(whitened**2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dims", [2, 3])
def test_covariances_match_the_errors_with_no_noise_level_given(method, dims):
    scene = room(mics=12, events=400, dims=dims, noise=0.01)
    scene.times[::3, 0] = scene.times[::4, 7] = np.nan
    found = locate_sources(scene.times, scene.mics, method=method, pairs="consecutive")
    assert mean_squared_score(scene, found) == pytest.approx(1.05, abs=0.15)


@pytest.mark.parametrize("method", ["toa", "tdoa-unweighted", "closed-form", "t-nam"])
def test_covariances_match_with_a_noise_level_for_each_microphone(method):
    noise = np.geomspace(0.002, 0.02, 12)
    scene = room(mics=12, events=400, noise=noise)
    found = locate_sources(scene.times, scene.mics, method=method, noise=noise / SPEED)
    assert mean_squared_score(scene, found) == pytest.approx(1, abs=0.15)


def test_weights_count_across_events():
    weights = np.geomspace(1, 100, 400)[:, None] * np.ones(8)
    scene = room(mics=8, events=400, noise=0.02 / np.sqrt(weights))
    found = locate_sources(scene.times, scene.mics, weights=weights)
    assert mean_squared_score(scene, found) == pytest.approx(1.05, abs=0.15)


def test_covariances_still_match_after_outliers_are_rejected():
    scene = room(mics=12, events=400, noise=0.005)
    scene.times[np.random.default_rng(0).random(scene.times.shape) < 0.1] += 1 / SPEED
    found = locate_sources(scene.times, scene.mics, robust=True)
    assert mean_squared_score(scene, found) == pytest.approx(1.05, abs=0.15)


def test_a_single_events_own_residuals_are_right_on_average():
    scene = room(mics=8, events=200, noise=0.01)
    alone = [locate_sources([row], scene.mics) for row in scene.times]
    stated = np.mean([found.position_std**2 for found in alone])
    errors = np.concatenate([found.positions for found in alone]) - scene.sources
    assert np.sqrt(np.mean(np.sum(errors**2, axis=1)) / stated) == pytest.approx(1, abs=0.15)


def test_with_no_spare_arrival_and_no_noise_level_the_uncertainty_is_unknown():
    scene = room(mics=4)
    assert np.isnan(locate_sources(scene.times, scene.mics).position_std).all()
    assert (locate_sources(scene.times, scene.mics, noise=1e-5).position_std > 1e-3).all()


def test_the_height_of_a_source_in_a_flat_arrays_plane_has_a_finite_uncertainty():
    scene = flat_array(events=300, noise=0.005, heights=(0, 0.2))
    found = locate_sources(scene.times, scene.mics, side="above")
    ratio = np.sqrt(np.mean(scene.errors(found) ** 2) / np.mean(found.position_std**2))
    assert 0.5 < ratio < 1.5


@pytest.mark.parametrize("noise", [None, 0.005 / SPEED])
def test_an_event_that_fits_badly_is_named_and_does_not_spoil_the_others(noise):
    scene = room(events=50, noise=0.005)
    clean = locate_sources(scene.times, scene.mics, noise=noise)
    scene.times[7, 2] += 1 / SPEED
    found = locate_sources(scene.times, scene.mics, noise=noise)
    assert [j for j, reason in enumerate(found.reasons) if reason] == [7]
    assert scene.errors(found)[7] < 4 * found.position_std[7]
    assert np.delete(found.position_std / clean.position_std, 7) == pytest.approx(1, abs=0.05)


def test_a_small_array_does_not_vouch_for_a_distance_that_noise_has_shortened():
    rng = np.random.default_rng(0)
    mics = rng.uniform(-0.06, 0.06, (8, 3))
    directions = rng.normal(size=(300, 3))
    far = 4 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    times = rng.normal(np.linalg.norm(far[:, None] - mics, axis=2), 5e-4) / 343
    found = locate_sources(times, mics)
    short = np.linalg.norm(found.positions, axis=1) < 2
    assert short.sum() > 20 and all(np.array(found.reasons)[short])
