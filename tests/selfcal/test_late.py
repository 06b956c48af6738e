"""Arrivals that come late: shadows, a surface's echo, skew, and the audio's own evidence."""

from dataclasses import replace

import numpy as np
import pytest
from solver_tables import SPEED, make, points, screened, subjects

from micmap.clocks import expected_arrivals
from micmap.formats.tables import read_arrivals, read_positions
from micmap.geometry import aligned_errors, distances
from micmap.records import Arrivals
from micmap.selfcal import solve, solving
from micmap.selfcal.late import skew


@pytest.mark.parametrize("detour", [0.05, 0.3])
def test_screened_microphones_are_named_with_their_side_and_do_not_bend_the_array(detour):
    table, late = screened(make(0, 10, 30, pause=0.1), {0: 5, 1: 7, 2: 9}, detour)
    result = table.solve()
    assert subjects(result, "blocked-path") == ["d0", "d1", "d2"]
    assert result.verdict == "good" and table.error(result) < 0.012
    assert np.median(result.residuals[late]) * SPEED == pytest.approx(detour, rel=0.2)
    assert np.abs(expected_arrivals(result) + result.residuals - table.times).max() < 1e-7
    for mic, warning in enumerate(result.warnings):
        side, landmark = warning.split("its side ")[1].split(" arrive")[0].rsplit(" ", 1)
        there = (table.mics[table.names.index(landmark)] - table.mics[mic])[:2]
        shaded = (table.sources[late[:, mic]].mean(axis=0) - table.mics[mic])[:2]
        cosine = there @ shaded / np.linalg.norm(there) / np.linalg.norm(shaded)
        assert cosine * {"towards": 1, "away from": -1}[side] > 0.8


def test_a_microphone_that_few_sounds_reach_directly_is_doubted():
    table, late = screened(make(0, 10, 30, pause=0.1), {0: 5}, 0.1)
    echoes = np.flatnonzero(~late[:, 0])[::4]
    result = table.changed((echoes, 0), table.times[echoes, 0] + 0.008).solve()
    assert ("blocked-path", "weak", "d0") in [finding[:3] for finding in result.findings]


def test_random_echoes_are_no_shadow():
    assert not subjects(make(1, 10, 30, echoes=0.15, pause=0.1).solve(), "blocked-path")


def test_the_echo_of_a_floor_does_not_flatten_the_array():
    mics = points(2, 12, [5, 5, 1.2]) + np.array([0, 0, 0.6])
    mics[:6, 2] = 0.15
    sources = points(2, 80, [5, 5, 1.4]) + np.array([0, 0, 0.4])
    table = make(2, mics, sources, noise=0.008, pause=0.02)
    merged = distances(sources * [1, 1, -1], mics) - distances(sources, mics) < 0.12
    result = replace(table, times=table.times + merged * 0.04 / SPEED).solve()
    assert subjects(result, "surface-echo") == ["d0, d1, d2, d3, d4, d5"]
    assert table.error(result) < 0.02


def skewed(seed):
    """A quarter of the arrivals are 3 to 50 mm late, and the audio shows most as weak."""
    table, rng = make(seed, 10, 30, noise=0.0005, pause=0.1), np.random.default_rng(seed)
    late = rng.random((30, 10)) < 0.25
    delays = late * np.exp(rng.uniform(np.log(0.003), np.log(0.05), late.shape))
    levels = -20 * np.log10(distances(table.sources, table.mics)) + rng.normal(-5 * late, 1.5)
    table = replace(table, times=table.times + delays / SPEED)
    return table, replace(table.arrivals, direct_db=levels)


def test_learning_the_skew_helps_and_a_weak_direct_sound_helps_more(monkeypatch):
    cases = [skewed(seed) for seed in range(3)]
    heard = sum(table.error(solve(arrivals)) for table, arrivals in cases)
    learned = sum(table.error(table.solve()) for table, _ in cases)
    monkeypatch.setattr(solving, "with_skew", lambda fit: fit)
    plain = sum(table.error(table.solve()) for table, _ in cases)
    assert heard < 0.85 * learned and learned < 0.8 * plain


def test_the_second_choice_of_a_wrong_pick_is_taken_but_adds_no_confidence():
    table = make(3, 12, 24, echoes=0.1, pause=0.1)
    direct = make(3, 12, 24, pause=0.1).times
    others = np.where(table.echoes, direct, direct + 0.002)
    plain, result = table.solve(), solve(replace(table.arrivals, alternatives=others))
    assert result.used[table.echoes].mean() > 0.8 and not plain.used[table.echoes].any()
    np.testing.assert_array_equal(result.arrivals.times[result.used], direct[result.used])
    assert result.mic_std.mean() == pytest.approx(plain.mic_std.mean(), rel=0.1)


@pytest.mark.parametrize("number", [1, 3])
def test_measured_arrivals_from_lund(public_data, number):
    times, mics = (
        np.genfromtxt(public_data / "lund" / f"{name}{number}.csv", delimiter=",", skip_header=1)
        for name in ("arrivals", "mics")
    )
    result = solve(Arrivals.from_times(times), speed_of_sound=343.27)
    errors = aligned_errors(result.mic_positions, mics[:, 1:])
    assert errors.mean() < 0.06 and subjects(result, "surface-echo")
    assert (errors < 2 * result.mic_std).all() and result.mic_std.mean() < 2.5 * errors.mean()


def test_weak_direct_sounds_are_set_aside_even_where_they_are_the_majority():
    table, rng = make(1, 10, 30, noise=0.001, pause=0.1), np.random.default_rng(1)
    late = rng.random((30, 10)) < np.where(np.arange(10) < 3, 0.6, 0.15)
    detours = late * rng.exponential(0.02, late.shape)
    levels = -20 * np.log10(distances(table.sources, table.mics)) - 10 * np.log10(1 + 350 * detours)
    table = replace(table, times=table.times + detours / SPEED)
    heard = solve(replace(table.arrivals, direct_db=rng.normal(levels)))
    assert table.error(heard) < 0.005 and heard.mic_std.mean() < 0.7 * table.solve().mic_std.mean()


def test_a_detour_too_short_to_move_a_microphone_far_is_only_a_warning():
    table, late = screened(make(0, 10, 30, noise=0.0005, pause=0.1), {0: 5}, 0.015)
    echoes = np.flatnonzero(~late[:, 0])[::4]
    result = table.changed((echoes, 0), table.times[echoes, 0] + 0.008).solve()
    assert subjects(result, "blocked-path") == ["d0"] and result.verdict == "good"


def test_arrivals_count_for_less_once_their_detour_is_taken_out():
    problem = make(0).problem()
    detours = 0.1 * np.eye(*problem.shape)
    allowed = problem.with_detours(detours, 0.002)
    assert allowed.weights[detours > 0].max() < 0.01 and (allowed.weights[detours == 0] == 1).all()
    np.testing.assert_allclose(allowed.without_detours().weights, problem.weights)


def test_late_arrivals_cast_suspicion_on_those_from_nearly_the_same_direction(monkeypatch):
    def total_error():
        total = 0
        for seed in range(6):
            table, rng = make(seed, 10, 40, noise=0.0005, pause=0.1), np.random.default_rng(seed)
            sides = rng.normal(size=(10, 3))
            along = ((table.sources[:, None] - table.mics) * sides).sum(axis=2)
            late = along > 0.4 * np.linalg.norm(sides, axis=1) * distances(
                table.sources, table.mics
            )
            table.times[:] += late * rng.exponential(0.005, late.shape) / SPEED
            total += table.error(table.solve())
        return total

    together = total_error()
    monkeypatch.setattr(skew._Neighbours, "means", lambda _, values: [0 * values] * 2)
    assert together < 0.9 * total_error()


def test_shadows_that_hide_each_other_on_the_measured_pyramic_array(public_data):
    arrivals = read_arrivals(public_data / "pyramic" / "arrivals.csv")
    mics = read_positions(public_data / "pyramic" / "mics.csv").coordinates
    result = solve(arrivals, speed_of_sound=345.09, shared_clock=True)
    assert result.verdict == "good" and aligned_errors(result.mic_positions, mics).mean() < 0.004


@pytest.mark.filterwarnings("error")
def test_a_wild_arrival_in_a_nearly_exact_table_overflows_nothing():
    table = make(0, 10, 20, noise=3e-6, pause=0.1)
    result = table.changed(np.s_[4, 2], table.times[4, 2] + 5).solve()
    assert result.verdict == "good" and not result.used[4, 2]
