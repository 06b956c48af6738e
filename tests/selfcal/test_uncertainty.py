from dataclasses import replace

import numpy as np
import pytest
from solver_tables import SPEED, make, numeric_jacobian, points

from micmap import InputError, cramer_rao_bound
from micmap.clocks import expected_arrivals
from micmap.geometry import aligned_errors, distances, procrustes

NOISE = 1e-5  # s
MICS, SOURCES = points(0, 9), points(0, 16)


def test_the_bound_matches_a_dense_fisher_matrix():
    def arrivals(x):
        mics, sources, offsets, emissions = np.split(x, np.cumsum([27, 48, 9]))
        paths = distances(sources.reshape(-1, 3), mics.reshape(-1, 3))
        return (paths + offsets + emissions[:, None]).ravel()

    at = np.r_[MICS.ravel(), SOURCES.ravel(), np.zeros(25)]
    factor = NOISE * SPEED * np.linalg.pinv(numeric_jacobian(arrivals, at), rcond=1e-7)

    def aligned(x):
        everything = x[:75].reshape(-1, 3)
        return procrustes(everything[:9], MICS).apply(everything).ravel()

    std = np.linalg.norm((numeric_jacobian(aligned, at) @ factor).reshape(25, -1), axis=1)
    bound = cramer_rao_bound(MICS, SOURCES, NOISE)
    np.testing.assert_allclose(np.r_[bound.mic_std, bound.source_std], std, rtol=1e-4)
    offsets = np.linalg.norm(factor[75:84] - factor[75], axis=1) / SPEED
    np.testing.assert_allclose(bound.clock_offset_std, offsets, rtol=1e-4)
    assert bound.spare_equations == 9 * 16 - 4 * (9 + 16) + 7


def test_the_bound_turns_with_the_frame():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    here = cramer_rao_bound(MICS, SOURCES, NOISE)
    there = cramer_rao_bound(MICS @ turn + 5e6, SOURCES @ turn + 5e6, NOISE)
    np.testing.assert_allclose(
        there.mic_covariances, turn.T @ here.mic_covariances @ turn, atol=1e-9
    )


def test_knowledge_lowers_the_bound():
    flat = MICS * [1, 1, 0]
    stereo = [f"d{k // 2}:{k % 2}" for k in range(9)]
    free, paired, shared, planar = (
        cramer_rao_bound(flat, SOURCES, NOISE, **options).mic_std.mean()
        for options in ({}, {"mic_names": stereo}, {"shared_clock": True}, {"planar": True})
    )
    assert shared < paired < free
    assert planar < free


def test_an_undetermined_layout_has_a_huge_bound():
    line = np.linspace(SOURCES[0], SOURCES[1], 16)
    assert cramer_rao_bound(MICS, line, NOISE).mic_std.min() > 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": 0}, "positive"),
        ({"noise": [1, 2]}, "broadcast"),
        ({"mics": MICS[:, :2]}, "count, 3"),
        ({"planar": True}, "one plane"),
        ({"mic_names": ["a"]}, "1 names"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        cramer_rao_bound(**{"mics": MICS, "sources": SOURCES, "noise": NOISE} | change)


def test_stated_uncertainty_matches_the_errors():
    ratios = []
    for seed in range(8):
        table = make(seed, 12, 24, drift=50)
        result = table.solve()
        sources = procrustes(result.mic_positions, table.mics).apply(result.source_positions)
        scaled = [
            aligned_errors(result.mic_positions, table.mics) / result.mic_std,
            np.linalg.norm(sources - table.sources, axis=1) / result.source_std,
            (result.clock_offsets - table.offsets)[1:] / result.clock_offset_std[1:],
            (result.clock_drifts_ppm - table.drifts_ppm)[1:] / result.clock_drift_std_ppm[1:],
        ]
        ratios.append([np.mean(values**2) for values in scaled])
    np.testing.assert_allclose(np.sqrt(np.mean(ratios, axis=0)), 1, atol=0.3)


def test_errors_that_neighbouring_sounds_share_are_covered():
    scaled = []
    for seed in range(4):
        table, rng = make(seed, 10, 60, noise=0.001, pause=0.03), np.random.default_rng(seed)
        ripples = np.sin(table.sources @ rng.normal(0, 0.6, (3, 10)) + rng.uniform(0, 7, 10))
        result = replace(table, times=table.times + 0.01 * ripples / SPEED).solve()
        scaled += list(aligned_errors(result.mic_positions, table.mics) / result.mic_std)
    assert np.mean(np.array(scaled) < 2) >= 0.8 and np.median(scaled) > 0.4


def test_the_joint_factor_holds_the_stated_figures():
    result = make(0, 10, 20, drift=50).solve()
    std = np.linalg.norm(result.joint_factor, axis=2)
    np.testing.assert_allclose(np.linalg.norm(std[:, :3], axis=1), result.mic_std)
    np.testing.assert_allclose(std[:, 3:].T, [result.clock_offset_std, result.clock_drift_std_ppm])


def test_picks_that_an_earlier_fit_guided_add_no_confidence():
    table = make(1, 12, 24, gaps=0.25, pause=0.1)
    first, gaps = table.solve(), np.isnan(table.times)
    second = table.changed(gaps, expected_arrivals(first)[gaps]).solve(start=first)
    assert second.used[gaps].mean() > 0.9
    assert second.mic_std.mean() == pytest.approx(first.mic_std.mean(), rel=0.1)


def test_gaussian_errors_are_stated_near_the_bound_although_some_refits_go_far():
    for seed in range(4):
        table = make(seed, 10, 16, gaps=0.2, pause=0.1)
        noise = np.where(np.isnan(table.times), np.inf, 0.002 / SPEED)
        bound = cramer_rao_bound(table.mics, table.sources, noise).mic_std.mean()
        assert table.solve().mic_std.mean() == pytest.approx(bound, rel=0.3)


def test_heavy_tails_raise_the_stated_uncertainty_above_that_of_their_core():
    ratios = []
    for seed in range(5):
        table = make(seed, 12, 40, noise=0, pause=0.1)
        table.times[:] += 0.002 * np.random.default_rng(seed).standard_t(3, (40, 12)) / SPEED
        result = table.solve()
        bound = cramer_rao_bound(table.mics, table.sources, result.noise / SPEED)
        ratios.append(result.mic_std.mean() / bound.mic_std.mean())
    assert 1.1 < np.mean(ratios) < 1.4
