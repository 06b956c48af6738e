"""Each move of the walk's solver, on a table that needs it."""

from dataclasses import replace

import numpy as np
import pytest
from walk_scenes import MICS, NoAudio, solved, table

from micmap.geometry import aligned_errors, principal_axes
from micmap.pipeline import following
from micmap.selfcal.path import search, sides, solving
from micmap.selfcal.path.bundle import Bundle, Fit, settle
from micmap.selfcal.path.perturbation import perturbed
from micmap.selfcal.path.placing import place_path


def error(mics, truth):
    return aligned_errors(mics, truth.mics).mean()


def with_mirrored(truth, mic):
    mics = truth.mics.copy()
    mics[mic, 2] = 2.6 - mics[mic, 2]
    return truth._replace(mics=mics)


def test_echoes_have_no_pull_on_a_fit_that_is_near():
    problem, truth = table(8, noise=0.001)
    late = np.outer(truth.points[:, 0] > 3, np.arange(8) < 2)
    fit = settle(replace(problem, ranges=problem.ranges + 0.02 * late), truth, 0.001)
    assert not fit.used[late].any() and error(fit.state.mics, truth) < 0.003


def test_the_path_keeps_to_one_side_of_a_flat_array():
    problem, truth = table(6, mics=MICS * [1, 1, 0])
    heights = place_path(problem, truth, 0.005, np.random.default_rng(0)).points[:, 2]
    assert abs(np.sign(heights).mean()) == 1


def test_a_start_with_a_misplaced_microphone_and_stretch_is_repaired():
    problem, truth = table(8)
    start = truth._replace(mics=truth.mics.copy(), points=truth.points.copy())
    start.mics[1], start.points[:20] = [-3, 6, -2], [9, 9, 9]
    fit = search._repaired(problem, start, np.random.default_rng(0))
    assert error(fit.state.mics, truth) < 0.01


@pytest.mark.parametrize("seed", [0, 1])
def test_four_microphones_are_found_where_mirrored_stretches_trap_every_descent(seed):
    mics = np.random.default_rng(4).uniform([0, 0, 0.3], [7, 5, 2.3], (4, 3))
    problem, truth = table(4, mics=mics)
    assert error(search.search(problem, np.random.default_rng(seed)).state.mics, truth) < 0.03


def test_the_likelier_side_of_a_low_path_is_taken():
    problem, truth = table(8, swing=0.12)
    fit, open_sides = sides.best_sides(settle(problem, with_mirrored(truth, 1), 0.02))
    assert error(fit.state.mics, truth) < 0.02 and not open_sides.any()


@pytest.mark.parametrize(
    ("count", "known", "stretch"),
    [(5, True, np.s_[30:50]), (6, False, np.s_[:22])],
    ids=["without a microphone", "without a stretch"],
)
def test_a_fit_that_a_mirrored_stretch_has_bent_is_mended(count, known, stretch):
    problem, truth = table(count, known, noise=0.001, mics=MICS * [1, 1, 0.3])
    points = truth.points.copy()
    points[stretch, 2] = 0.7 - points[stretch, 2]
    bent = settle(problem, truth._replace(points=points), 0.05)
    assert error(bent.state.mics, truth) > 0.1
    assert error(perturbed(bent, np.random.default_rng(0)).state.mics, truth) < 0.02


def test_the_first_delays_are_weighted_for_shadows_before_they_guide_anything():
    problem, truth = table(8, known=False, noise=0.001)
    late = np.outer(truth.points[:, 2] > 1.5, np.arange(8) < 2)

    class Shadows(NoAudio):
        def weights(self, fit):
            return fit.problem.weights * np.where(late, 0.01, 1)

    shadowed = replace(problem, ranges=problem.ranges + 0.012 * late)
    told, untold = (solved(shadowed, sound=each).mic_positions for each in (Shadows(), NoAudio()))
    assert error(told, truth) < 0.7 * error(untold, truth)


def test_delays_that_lean_towards_their_guide_are_measured_twice(monkeypatch):
    monkeypatch.setattr(solving, "perturbed", lambda *_: None)  # It would measure once more.
    problem, truth = table(8, noise=0.0005)

    class Leaning(NoAudio):
        def measure_again(self, fit):
            ranges = (fit.problem.ranges + 3 * problem.ranges) / 4
            return settle(replace(fit.problem, ranges=ranges), fit.state, 0.1)

    bent = -problem.residuals(truth._replace(mics=truth.mics * [1.05, 1, 1]))
    result = solved(replace(problem, ranges=problem.ranges + bent), sound=Leaning())
    assert error(result.mic_positions, truth) < 0.012


def test_sound_that_leaves_behind_the_walker_counts_for_less():
    problem, truth = table(8)
    course = following._Course(Fit(problem, truth, 0.002))
    (here, _), (soon, _) = course.at(course.times), course.at(course.times + 0.1)
    paths, later = (np.linalg.norm(at[:, None] - truth.mics, axis=2) for at in (here, soon))
    doubts, receding = following._behind(course, paths), later - paths
    assert np.median(doubts[receding < -0.03]) == pytest.approx(0)
    assert np.median(doubts[receding > 0.05]) > 50


def bent_by_a_mirrored_stretch():
    problem, truth = table(5, noise=0.001, mics=MICS * [1, 1, 0.3])
    points = truth.points.copy()
    points[30:50, 2] = 0.7 - points[30:50, 2]
    return settle(problem, truth._replace(points=points), 0.05), truth


def test_a_bent_layout_is_mended_before_it_guides_the_audio(monkeypatch):
    (bent, truth), guides = bent_by_a_mirrored_stretch(), []
    monkeypatch.setattr(solving, "search", lambda *_: search.Found(bent.state, 2, True, []))

    class Guided(NoAudio):
        def measure_again(self, fit):
            guides.append(fit)
            return fit

    solved(bent.problem, sound=Guided())
    assert error(guides[0].state.mics, truth) < 0.02


def test_a_layout_that_new_delays_leave_bent_is_mended():
    bent, truth = bent_by_a_mirrored_stretch()
    answers = [bent]

    class Bending(NoAudio):
        def measure_again(self, fit):
            return answers.pop() if answers else fit

    assert error(solved(bent.problem, sound=Bending()).mic_positions, truth) < 0.02


def test_a_level_walk_of_an_unknown_sound_is_searched_once_and_put_on_one_side():
    result = solved(table(8, known=False, swing=0)[0])
    centre, _, axes = principal_axes(result.source_positions)
    heights = (result.mic_positions - centre) @ axes[2]
    assert result.diagnostics["starts_tried"] == 1 and abs(np.sign(heights).mean()) == 1


def test_an_early_arrival_is_given_up_later_than_a_late_one():
    problem, truth = table(8, noise=0)
    early, late = (
        Bundle(replace(problem, ranges=problem.ranges + miss), 0.002).cost(truth)[2]
        for miss in (-0.01, 0.01)
    )
    assert (early > 2 * late).all()
