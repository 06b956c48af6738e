"""What the solver leaves out of a walk, and what it admits that it does not know."""

from dataclasses import replace

import numpy as np
from walk_scenes import MICS, solved, table

from micmap.clocks import Clock
from micmap.geometry import aligned_errors
from micmap.selfcal.path import verdict
from micmap.selfcal.path.bundle import Fit
from micmap.selfcal.path.covariance import Uncertainty
from micmap.selfcal.path.placing import other_branches
from micmap.selfcal.path.results import describe
from micmap.selfcal.path.sides import DECISIVE


def test_a_microphone_that_follows_something_else_has_no_position():
    problem, truth = table(8)
    problem.ranges[:, 3] = np.random.default_rng(0).uniform(0, 6, len(problem.times))
    result = solved(problem)
    assert np.flatnonzero(np.isnan(result.mic_std)).tolist() == [3]
    assert np.nanmax(aligned_errors(result.mic_positions, truth.mics)) < 0.02


def test_the_players_own_recording_has_no_position():
    problem, _ = table(5)
    problem.ranges[:, 4] = np.random.default_rng(0).normal(0.1, 0.001, len(problem.times))
    result = solved(problem)
    assert np.flatnonzero(np.isnan(result.mic_std)).tolist() == [4]
    assert result.verdict == "good"


def test_the_player_does_not_count_as_a_fourth_microphone():
    problem, _ = table(4)
    problem.ranges[:, 3] = np.random.default_rng(0).normal(0.1, 0.001, len(problem.times))
    said = [(each.code, each.subject) for each in solved(problem).findings]
    assert said == [("walk-unheard", ""), ("mic-does-not-fit", "m3")]


def test_points_that_only_faint_arrivals_fix_have_no_position():
    problem, _ = table()
    problem.weights[40:55] = 0.01
    assert np.isnan(solved(problem).source_positions[43:52]).all()


def test_a_path_that_may_be_its_mirror_image_is_uncertain_by_as_much():
    fit = Fit(*table(7, mics=MICS * [1, 1, 0]), 0.002)
    branches = other_branches(fit, DECISIVE, np.random.default_rng(0))
    result = describe(Uncertainty(fit), branches, [Clock()] * 7, list("abcdefg"))
    assert [each.code for each in verdict.open_branches(branches)] == ["path-side-open"]
    assert np.nanmedian(result.source_std) > 1


def test_delays_that_last_for_seconds_are_in_the_uncertainty():
    problem, truth = table(8, noise=0.001)
    late = np.random.default_rng(0).exponential(0.01, (5, 8)).repeat(20, axis=0)
    result = solved(replace(problem, ranges=problem.ranges + late))
    assert aligned_errors(result.mic_positions, truth.mics).mean() < 1.3 * result.mic_std.mean()


def test_few_microphones_are_held_to_twice_the_precision():
    def doubts(count):
        fit = Fit(*table(count), 0.002)
        return [each.code for each in verdict.imprecision(fit, np.full(count, 0.07), [])]

    assert (doubts(6), doubts(8)) == (["walk-imprecise"], [])
