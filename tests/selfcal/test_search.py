"""Each part of the search, on a table that needs it."""

from dataclasses import replace

import numpy as np
import pytest
from solver_tables import make, points, subjects

from micmap.geometry import aligned_errors, distances
from micmap.records import Arrivals, Positions, no_progress
from micmap.selfcal import methods, solve
from micmap.selfcal.bundle import Loss, refine
from micmap.selfcal.evidence import Candidate, local_loss, settle, weigh
from micmap.selfcal.methods import finish
from micmap.selfcal.resection import resect_mics
from micmap.selfcal.search.annealing import anneal
from micmap.selfcal.search.multistart import CHAIN_BUDGET, CORE, MOST_ROUNDS, Search
from micmap.selfcal.search.starts import Starter


def test_annealing_finds_the_layout_among_many_echoes():
    found = []
    for seed in range(3):
        table = make(
            seed,
            points(seed, 15, [10, 10, 3]),
            points(seed + 9, 15, [10, 10, 3]),
            echoes=0.3,
            pause=0.1,
        )
        problem, rng = table.problem(), np.random.default_rng(0)
        ends = anneal(problem, Starter(problem, rng).factored(12), "annealed slowly", rng)
        found += [aligned_errors(mics, table.mics).mean() < 0.5 for mics in ends.mics]
    assert np.mean(found) > 0.3  # A descent manages about 0.02.


def test_a_compact_array_needs_the_distant_starts():
    around = np.random.default_rng(1).normal(size=(30, 3))
    sources = 3 * around / np.linalg.norm(around, axis=1, keepdims=True)
    table = make(1, points(1, 10, [0.4] * 3), sources, noise=0.0005, channels=10)
    result = table.solve()
    assert table.error(result) < 0.002 and result.diagnostics["winning_start"] == "distant"


@pytest.mark.parametrize(("mics", "events"), [(8, 8), (6, 12)])
def test_small_exact_tables_need_the_random_starts(mics, events):
    table = make(1, mics, events, noise=0, pause=0.1)
    result = table.solve()
    assert table.error(result) < 1e-4 and result.diagnostics["winning_start"] == "random"


def test_a_jump_of_the_size_of_the_room_is_found():
    table = make(0, 8, 24, drift=50, echoes=0.04, noise=0.004)
    table = replace(
        table, times=table.times - 0.008 * np.outer(np.arange(24) > 9, np.arange(8) == 3)
    )
    result = table.solve(seed=1)
    assert (result.verdict, len(result.clock_jumps)) == ("good", 1) and table.error(result) < 0.04


def misplaced(table, mic, position):
    """The problem, and its true solution but for one microphone."""
    problem, mics, centre = table.problem(), table.mics.copy(), table.mics.mean(axis=0)
    starter = Starter(problem, np.random.default_rng(0))
    state = starter.timed((mics - centre)[None], (table.sources - centre)[None]).take(0)
    state.mics[mic] = position - centre
    return problem, Candidate(state, 0.0, 0.002)


def finished(problem, candidate):
    return finish(problem, candidate, problem.constraints, range(1), np.random.default_rng(0))


def test_a_microphone_that_the_search_lost_gets_a_fresh_start():
    table = make(0, 10, 20, pause=0.1)
    fit = finished(*misplaced(table, 3, np.array([9, 9, 9]))).fit
    assert aligned_errors(fit.state.mics, table.mics).max() < 0.05


def test_a_challenger_overthrows_a_mirrored_microphone():
    sources = np.r_[points(1, 14, [7, 5, 0.03]) + np.array([0, 0, 1.5]), points(1, 20)]
    table = make(1, np.r_[points(1, 10), [[3, 2, 2.7]]], sources, pause=0.1)
    solution = finished(
        *misplaced(table.changed(np.s_[14:, 10], np.nan), 10, np.array([3, 2, 0.33]))
    )
    assert aligned_errors(solution.fit.state.mics, table.mics).max() < 0.1 and not solution.rivals


def test_settling_frees_sources_that_are_stuck():
    table = make(2, 12, 24, echoes=0.1, pause=0.1)
    problem, (state, *_) = misplaced(table, 0, table.mics[0])
    truth = state.sources.copy()
    state.sources[:8] += [4, -4, 3]
    settled = settle(problem, state, np.random.default_rng(0)).state
    assert aligned_errors(settled.sources, truth).max() < 0.1


def test_a_solution_from_another_start_is_a_rival(monkeypatch):
    monkeypatch.setattr(methods, "challengers", lambda *_: [])
    assert subjects(make(0, 8, 8, noise=0.02, pause=0.1).solve(), "rival-geometry")


def test_anchors_in_the_wrong_unit_do_not_hold_up_the_search():
    table = make(0, 10, 20, pause=0.1)
    result = table.solve(anchors=Positions(table.names[:4], 100 * table.mics[:4]))
    assert table.error(result) < 0.02 and result.diagnostics["starts_tried"] <= 30


@pytest.mark.parametrize("seed", [6, 7, 9])
def test_an_echo_that_all_capsules_of_a_device_pick_bends_nothing(seed):
    rng = np.random.default_rng(seed)
    turns = np.pi / 2 * np.arange(4) + rng.uniform(0, 7, (4, 1))
    ring = 0.05 * np.stack([np.cos(turns), np.sin(turns), 0 * turns], axis=-1)
    mics = (points(seed, 4, [7, 5, 2])[:, None] + ring).reshape(-1, 3)
    table = make(seed, mics, points(seed, 30, [7, 5, 2]), noise=0.0005, channels=4, pause=0.1)
    late = np.repeat(rng.random((30, 4)) < 0.06, 4, axis=1)
    assert table.error(replace(table, times=table.times + late * 0.25 / 343).solve()) < 0.015


def searched(table):
    search = Search(table.problem(), False, np.random.default_rng(0))
    search.run(MOST_ROUNDS, no_progress)
    return search


def test_the_search_goes_on_for_longer_the_more_arrivals_it_rejects():
    clean, echoing = (searched(make(0, 12, 30, echoes=share, pause=0.1)) for share in (0, 0.25))
    assert clean.stale == 0 and echoing.stale >= 3


def test_a_loose_fit_does_not_end_the_search():
    search = searched(make(0, 12, 40, noise=0.25, pause=0.1))
    assert search.confirmed and len(search.found) == MOST_ROUNDS


def test_the_chain_is_spared_a_noisy_table_whose_solution_was_found_again():
    search = Search(
        make(0, 12, 40, noise=0.05, pause=0.1).problem(), True, np.random.default_rng(0)
    )
    search.found = [search._round("annealed")] * CHAIN_BUDGET[0]
    assert search.confirmed and not search.convincing and search._next_kind() != "low-rank"


def test_slow_annealing_solves_what_the_first_rounds_do_not():
    table = make(0, points(0, 15, [10, 10, 3]), points(9, 15, [10, 10, 3]), echoes=0.3, pause=0.1)
    result = table.solve()
    assert table.error(result) < 0.05 and result.diagnostics["winning_start"] == "annealed slowly"


def test_a_large_table_with_many_gaps_is_still_searched_on_a_part():
    search = Search(
        make(0, 24, 200, gaps=0.76, pause=0.1).problem(), False, np.random.default_rng(0)
    )
    assert CORE[0] < search.events.sum() < search.whole.live_events.sum()


def test_settling_undoes_a_compromise_with_the_echoes():
    """By its stricter rounds, and by holding on to early arrivals for longer than to late ones."""
    solved = 0
    for seed in range(24):
        table, rng = make(seed, 12, 20, echoes=0.3, pause=0.1), np.random.default_rng(0)
        problem = table.problem()
        bent = Starter(problem, rng).adopted(table.mics, table.sources)
        bent = refine(problem, bent, Loss(0.07, prior_radius=4.0), 20)
        solved += aligned_errors(settle(problem, bent, rng).state.mics, table.mics).mean() < 0.05
    assert solved >= 10


def test_a_solution_whose_outliers_are_late_beats_one_whose_outliers_are_early():
    table = make(0, 12, 24, pause=0.1)
    problem = table.problem()
    state = searched(table).best.state
    wrong = np.random.default_rng(0).random(problem.shape) < 0.1
    late, early = (
        weigh(replace(problem, ranges=problem.ranges + x * wrong), state) for x in (1, -1)
    )
    assert late.evidence > early.evidence + wrong.sum()


def test_a_capsule_that_is_placed_afresh_keeps_the_clock_of_its_device():
    table = make(0, 12, 24, channels=4, pause=0.1)
    problem, state = table.problem(), searched(table).best.state
    state.mics[5] += 2
    moved = resect_mics(problem, state, local_loss(problem, state, 0.002), np.random.default_rng(0))
    np.testing.assert_array_equal(moved.clocks, state.clocks)
    assert aligned_errors(moved.mics, table.mics).max() < 0.02


def test_a_junk_channel_is_not_placed_by_the_arrivals_that_agree_by_chance():
    table = make(1, 16, 24, channels=4, echoes=0.15)
    table.times[:, 5] += np.random.default_rng(0).uniform(-0.02, 0.02, 24)
    result = table.solve()
    assert np.isnan(result.mic_std[5]) and table.error(result) < 0.01


def test_a_table_with_little_redundancy_is_searched_on_after_a_solution_was_found_twice():
    rng = np.random.default_rng(61030)  # Two starts meet in a layout that is 43 cm off.
    mics, sources = np.split(rng.uniform(0, [8, 6, 3], (24, 3)), [6])
    times = distances(sources, mics) / 343 + rng.uniform(-1, 1, 6) + 2 * np.arange(18)[:, None]
    result = solve(Arrivals.from_times(rng.normal(times, 1e-5)))
    assert aligned_errors(result.mic_positions, mics).mean() < 0.1
