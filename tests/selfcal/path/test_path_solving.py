from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import cholesky_banded
from walk_scenes import MICS, codes, solved, table

from micmap.geometry import aligned_errors
from micmap.records import Distance, Positions
from micmap.selfcal.constraints import gather
from micmap.selfcal.path import predict
from micmap.selfcal.path.bundle import Bundle, settle
from micmap.selfcal.path.covariance import diagonal_blocks
from micmap.selfcal.path.model import State

NAMES = [f"m{k}" for k in range(6)]


def error(result, truth):
    return np.nanmean(aligned_errors(result.mic_positions, truth.mics))


@pytest.mark.parametrize("known", [True, False])
def test_steps_reach_the_truth_of_exact_ranges(known):
    problem, truth = table(8, known, noise=0)
    rng = np.random.default_rng(1)
    start = State(*(part + 0.02 * rng.normal(size=part.shape) for part in truth[:4]), truth[4])
    found = Bundle(problem, 1e-4).refine(Bundle(problem, 0.03).refine(start), 50, 1e-3)
    assert aligned_errors(found.mics, truth.mics).max() < 1e-3


def test_blocks_of_a_banded_inverse():
    full = np.triu(np.tril(np.random.default_rng(0).normal(size=(24, 24))), -4)
    full = full @ full.T + np.eye(24)
    root = cholesky_banded([np.pad(np.diag(full, -k), (0, k)) for k in range(9)], lower=True)
    wanted = [np.linalg.inv(full)[k : k + 4, k : k + 4] for k in range(0, 24, 4)]
    np.testing.assert_allclose(diagonal_blocks(root, 4), wanted, atol=1e-10)


def test_the_prediction_matches_the_scatter_of_fits():
    exact, truth = table(noise=0)
    rng, squares = np.random.default_rng(0), []
    for _ in range(12):
        noisy = replace(exact, ranges=exact.ranges + 0.002 * rng.normal(size=exact.ranges.shape))
        squares.append(aligned_errors(settle(noisy, truth, 0.002).state.mics, truth.mics) ** 2)
    bound = predict(truth.mics, truth.points, exact.times, 0.002)
    assert np.sqrt(np.mean(squares) / np.mean(bound.mic_std**2)) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize(("count", "known"), [(4, True), (8, False)])
def test_the_search_needs_no_hint(count, known):
    problem, truth = table(count, known, noise=0.001)
    result = solved(problem)
    assert result.verdict == "good"
    assert error(result, truth) < min(0.02, 2 * result.mic_std.mean())
    drifts = 1e6 * (truth.clocks[:, 1] - truth.clocks[0, 1]) / 343 / problem.period[1]
    np.testing.assert_allclose(result.clock_drifts_ppm, drifts, atol=1)


def test_a_device_that_loses_samples_is_named_and_spoils_nothing():
    problem, truth = table(8)
    problem.ranges[60:, 2] -= 3
    result = solved(problem)
    assert [f.subject for f in result.findings if f.subject] == ["m2"]
    assert error(result, truth) < 0.02


def test_a_stretch_that_nobody_heard_has_times_but_no_positions():
    problem, _ = table()
    problem.weights[40:55] = 0
    result = solved(problem)
    assert np.isnan(result.source_positions[43:52]).all()
    assert np.isfinite(result.source_positions[:40]).all()
    assert np.isfinite(result.emission_times).all()


def test_one_height_is_weak_until_distances_tell_the_sides():
    problem, truth = table(swing=0)
    result = solved(problem)
    assert result.verdict == "weak"
    assert "walk-flat" in codes(result)
    assert "clap" not in " ".join(result.reasons)

    pairs = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0)]
    lengths = [Distance(NAMES[a], NAMES[b], np.linalg.norm(MICS[a] - MICS[b])) for a, b in pairs]
    result = solved(problem, gather(NAMES, None, lengths, False, False)[0])
    assert "walk-flat" not in codes(result)
    assert error(result, truth) < 0.03


def test_anchors_set_the_frame_and_the_speed_of_sound():
    problem, truth = table()
    anchors = Positions(NAMES[:4], 1.02 * MICS[:4])
    result = solved(problem, gather(NAMES, anchors, [], False, True)[0])
    np.testing.assert_allclose(result.mic_positions, 1.02 * truth.mics, atol=0.01)
    assert result.speed_of_sound == pytest.approx(1.02 * 343, abs=0.5)


def test_a_plane_and_one_clock():
    problem, truth = table(7, mics=MICS * [1, 1, 0])
    ranges = problem.ranges - problem.clock_ranges(truth.clocks)
    result = solved(replace(problem, ranges=ranges, devices=np.zeros(7, int), planar=True))
    assert error(result, truth) < 0.01
    assert np.ptp(result.mic_positions[:, 2]) < 1e-9
    np.testing.assert_allclose(result.clock_offsets, 0, atol=1e-12)


def test_standing_still_is_weak_and_junk_fails():
    problem, _ = table(seconds=20)
    rng = np.random.default_rng(0)
    still = replace(problem, ranges=problem.ranges[:1] + rng.normal(0, 0.01, problem.ranges.shape))
    assert (solved(still).verdict, codes(solved(still))) == ("weak", {"walk-still"})
    junk = replace(problem, ranges=rng.uniform(0, 5, problem.ranges.shape))
    assert solved(junk).verdict == "failed"


def test_an_echo_that_few_microphones_can_check_is_in_the_uncertainty():
    problem, truth = table(6, known=False, noise=0.001)
    echo = np.outer(0.08 * np.clip(truth.points[:, 2] - 1.3, 0, 1), np.arange(6) == 1)
    result = solved(replace(problem, ranges=problem.ranges + echo))
    assert 0.02 < error(result, truth) < result.mic_std.mean() and result.verdict == "weak"
