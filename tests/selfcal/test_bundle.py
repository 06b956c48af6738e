from dataclasses import replace

import numpy as np
import pytest
from solver_tables import make, numeric_jacobian

from micmap.estimation.multilateration import from_four
from micmap.geometry import aligned_errors
from micmap.selfcal import uncertainty
from micmap.selfcal.bundle import Bundle, Loss, constraint_misfits, gradients, refine
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.evidence import weigh
from micmap.selfcal.model import State
from micmap.selfcal.outliers import polish
from micmap.selfcal.resection import resect
from micmap.selfcal.search.starts import Starter


def near_truth(table, problem, miss=0.0, batch=1):
    rng, centre = np.random.default_rng(0), table.mics.mean(axis=0)
    mics, sources = (np.stack([points - centre] * batch) for points in (table.mics, table.sources))
    return Starter(problem, rng).timed(rng.normal(mics, miss), rng.normal(sources, miss))


def test_gradients_match_finite_differences():
    table = make(0, 8, 12, drift=50)
    problem = replace(
        table.problem(), degree=2, jumps=(np.outer(np.arange(12) > 5, np.arange(8) == 2),)
    )
    state = near_truth(table, problem, 0.1)
    slopes = gradients(problem, state)[0].transpose(2, 0, 1)

    def fitted(field, index):
        def moved(values):
            changed = state.take(0).copy()
            getattr(changed, field)[index] = values
            return -problem.residuals(changed).ravel()

        at = getattr(state.take(0), field)[index]
        return numeric_jacobian(moved, at).reshape(12, 8, -1)

    np.testing.assert_allclose(fitted("sources", 4)[4], -slopes[4, :3].T, atol=1e-6)
    np.testing.assert_allclose(fitted("mics", 2)[:, 2], slopes[:, :3, 2], atol=1e-6)
    np.testing.assert_allclose(fitted("clocks", 2)[:, 2], slopes[:, 3:, 2], atol=1e-6)


def test_constraint_jacobian_matches_finite_differences():
    table = make(0, 8, 12)
    constraints = Constraints(
        np.array([1, 4]), table.mics[[1, 4]], np.array([[0, 4], [2, 3]]), np.ones(2)
    )
    problem = table.problem(drift="off", constraints=constraints)
    state = near_truth(table, problem, 0.1)

    def misfits(x):
        moved = state._replace(mics=x[:24].reshape(3, 8).T[None], speed_scale=x[-1:])
        return constraint_misfits(problem, moved)[0][0]

    numeric = numeric_jacobian(misfits, np.r_[state.mics[0].T.ravel(), np.zeros(8), 1])
    np.testing.assert_allclose(constraint_misfits(problem, state)[1][0], numeric, atol=1e-6)


def test_refinement_reaches_an_exact_fit():
    table = make(1, noise=0)
    problem = table.problem(drift="off")
    ends = refine(problem, near_truth(table, problem, 0.1, 3), Loss(0.3), 60, 1e-14)
    assert np.abs(problem.residuals(ends)).max() < 1e-5
    assert max(aligned_errors(mics, table.mics).max() for mics in ends.mics) < 1e-4


def test_a_batch_descends_as_its_members_do_alone():
    problem = make(2, echoes=0.1).problem()
    starts, loss = Starter(problem, np.random.default_rng(0)).scattered(4), Loss(0.3, 3, 2)
    together = refine(problem, starts, loss, 15)
    alone = State.stack([refine(problem, starts.take(k), loss, 15) for k in range(4)])
    np.testing.assert_allclose(together.mics, alone.mics, atol=1e-6)
    bundle = Bundle(problem, loss)
    assert (bundle.evaluate(together)[0] < bundle.evaluate(starts)[0]).all()


@pytest.mark.parametrize("height", [1.0, 0.0], ids=["solid", "flat"])
def test_four_ranges_give_the_point(height):
    rng = np.random.default_rng(0)
    known, point = rng.normal(size=(50, 4, 3)) * [1, 1, height], rng.normal(size=(50, 1, 4))
    ranges = np.linalg.norm(known - point[..., :3], axis=2) + point[..., 3]
    misses = np.abs(from_four(known, ranges, rng) - point).max(axis=2).min(axis=1)
    assert misses.max() < 1e-4


def test_resection_frees_misplaced_points():
    table = make(3, 14, 24, echoes=0.1)
    problem = table.problem(drift="off")
    truth = near_truth(table, problem).take(0)
    stuck = truth.copy()
    stuck.mics[2] += 3
    stuck.sources[5] -= 3
    freed = resect(problem, stuck, Loss(0.01, prior_radius=15), np.random.default_rng(0))
    np.testing.assert_allclose(freed.mics, truth.mics, atol=0.05)
    np.testing.assert_allclose(freed.sources[5], truth.sources[5], atol=0.05)


def test_the_jackknife_of_a_flawless_table_may_stop_early():
    table = make(0, 12, 60, pause=0.1)
    fit = polish(problem := table.problem(drift="off"), near_truth(table, problem).take(0), 0.002)
    given = fit, fit.linearised, fit.robust_weights
    short, full = (uncertainty._jackknife(*given, flawless)[1] for flawless in (True, False))
    assert short != full and short == pytest.approx(full, rel=0.2)


def test_the_noise_of_a_large_table_is_not_that_of_one_microphone():
    table = make(0, 15, 2000, pause=0.01)
    problem = table.problem(drift="off")
    state, ranges = near_truth(table, problem).take(0), problem.ranges.copy()
    ranges[:, 0] = np.random.default_rng(0).normal(ranges[:, 0], 1.0)
    assert weigh(replace(problem, ranges=ranges), state).noise < 0.01


def test_leverages_sum_to_the_unknowns():
    table = make(4, 12, 20, channels=2)
    problem = table.problem(drift="off")
    fit = polish(problem, near_truth(table, problem).take(0), 0.002)
    assert fit.leverages.sum() == pytest.approx(fit.kept.unknowns, abs=1e-3)
    assert fit.noise == pytest.approx(0.002, rel=0.2)
