"""The choices that are made once the geometry is known: weights, clock terms and constraints."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.estimation.loss import fisher_ratio
from micmap.findings import Finding, verdict_of
from micmap.records import Array, Arrivals
from micmap.selfcal.ambiguity import RIVAL_MARGIN
from micmap.selfcal.bundle import Loss, refine
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.cross_check import cross_check
from micmap.selfcal.evidence import NOISE_FLOOR, STRONG_EVIDENCE, Candidate, local_loss, weigh
from micmap.selfcal.jumps import with_jumps, without_small_jumps
from micmap.selfcal.late.floor import with_floor_echo
from micmap.selfcal.late.shade import shaded
from micmap.selfcal.late.shadows import with_shadows
from micmap.selfcal.model import Problem
from micmap.selfcal.outliers import GATE, Fit, polish, refit
from micmap.selfcal.search.growing import grow
from micmap.selfcal.search.starts import face_anchors
from micmap.selfcal.table import AMPLE_REDUNDANCY, Timeline
from micmap.selfcal.uncertainty import expected_errors


def best_weighted(problem: Problem, found: Candidate) -> Fit | None:
    """Weights may be worthless, a rough guide or exact: take the power that fits best."""
    if np.ptp(problem.weights[problem.heard]) == 0 and problem.direct_db is None:
        return polish(problem, found.state, found.noise)
    loss = local_loss(problem, found.state, found.noise)

    def trial(option: Problem) -> tuple[float, Problem, Candidate]:
        fitted = weigh(option, refine(option, found.state, loss, 5))
        # The unknowns go to the heaviest arrivals, so their close fit is no credit to the weights.
        leverages = Fit(option, fitted.state, option.heard, fitted.noise).leverages[option.heard]
        return (
            fitted.evidence - leverages @ np.log(option.weights[option.heard]) / 2,
            option,
            fitted,
        )

    options = [replace(problem, weights=problem.heard * problem.weights**p) for p in (0, 0.5, 1)]
    if problem.direct_db is not None:
        options.append(shaded(problem, found.state))
    _, option, fitted = max(map(trial, options), key=lambda outcome: outcome[0])
    return polish(option, fitted.state, fitted.noise)


def with_strays(fit: Fit, rng: np.random.Generator) -> Fit:
    """Give the microphones that were left out a fresh start among the finished sources."""
    events, mics = fit.kept.live_events, fit.kept.live_mics
    if (mics == fit.problem.live_mics).all():
        return fit
    state = grow(fit.problem, fit.state.part(events, mics), events, mics, fit.noise, rng)
    return fit.or_better(refit(fit.problem, state, rng))


def with_alternatives(
    fit: Fit, arrivals: Arrivals, timeline: Timeline
) -> tuple[Fit, Arrivals, Array]:
    """Swap in the second choices that the fit took, and those of outliers that fit; mark them."""
    problem, times, others = fit.problem, arrivals.times, arrivals.alternatives
    if others is not None:
        changes, first = timeline.speed * (others - times), problem.first_residuals(fit.state)
        fitting = np.abs(first + changes) * np.sqrt(problem.weights) < fit.loss.scale
        swapped = fit.placed.heard & np.where(fit.used, fit.residuals != first, fitting)
        ranges = problem.ranges + np.where(swapped, changes, 0)
        problem = replace(problem, ranges=ranges, alternatives=None)
        if swapped.any() and (better := polish(problem, fit.state, fit.noise, fit.used | swapped)):
            times, others = np.where(swapped, others, times), np.where(swapped, times, others)
            return better, replace(arrivals, times=times, alternatives=others), swapped
        fit = replace(fit, problem=replace(fit.problem, alternatives=None))
    return fit, arrivals, np.zeros_like(fit.used)


def with_late_groups(fit: Fit) -> tuple[Fit, list[Finding]]:
    """Allow for the groups of arrivals that a surface or an obstacle delays together."""
    if fit.evidence < STRONG_EVIDENCE or fit.noise <= NOISE_FLOOR:
        return fit, []
    (echoing, echoes), (shadowed, shadows) = with_floor_echo(fit), with_shadows(fit)
    if echoes:  # Shadows can mimic it.
        both, others = with_shadows(echoing)
        if shadowed.or_better(both) is both:
            return both, echoes + others
    return shadowed, shadows


def with_best_clocks(fit: Fit, degrees: range, rng: np.random.Generator) -> Fit:
    """Jumps, and the least of `degrees` that the data need.

    Steps can mimic a curve and a curve a step, so where there seem to be jumps both go first once.
    """
    if not np.isfinite(fit.problem.drift_prior):
        return fit
    jumped = with_jumps(fit, rng)
    best = without_small_jumps(_with_wander(jumped, degrees, rng))
    if jumped is not fit and (curved := _with_wander(fit, degrees, rng)).problem.degree > 1:
        best = best.or_better(with_jumps(curved, rng))
    return best


def _with_wander(fit: Fit, degrees: range, rng: np.random.Generator) -> Fit:
    if degrees[-1] > fit.problem.degree:
        curved = replace(fit.problem, degree=degrees[-1])
        wide = Loss(0.05 * curved.spread, prior_radius=fit.loss.prior_radius)
        state = refine(curved, curved.adopt(fit.state, fit.problem), wide, 10)
        if (trial := refit(curved, state, rng)) and _needed_degree(trial, degrees) > 1:
            # Wald's test is too eager where errors have heavy tails.
            trial = with_least_degree(trial, degrees)
            if trial.overall_evidence > fit.overall_evidence + RIVAL_MARGIN:
                return trial
    return with_least_degree(fit, degrees)


def with_least_degree(fit: Fit, degrees: range) -> Fit:
    if (degree := _needed_degree(fit, degrees)) == fit.problem.degree:
        return fit
    plainer = replace(fit.problem, degree=degree)
    return polish(plainer, plainer.adopt(fit.state, fit.problem), fit.noise, fit.used) or fit


def _needed_degree(fit: Fit, degrees: range) -> int:
    shown = (term for term in range(fit.problem.degree, degrees[0], -1) if _shows(fit, term))
    return next(shown, degrees[0])


def _shows(fit: Fit, term: int) -> bool:
    """Wald's test of one term of all the clocks."""
    free = fit.kept.clock_maps[term]
    if not free.shape[1]:
        return False
    values = free.T @ fit.state.clocks[:, term]
    spread = fit.noise * free.T @ fit.linearised.clock_factor(term)
    ratio = values @ np.linalg.solve(spread @ spread.T, values) / len(values)
    return bool(ratio > fisher_ratio(len(values), fit.kept.redundancy, GATE))


def can_stand_alone(problem: Problem) -> bool:
    return bool(problem.constraints) and problem.unconstrained().redundancy >= AMPLE_REDUNDANCY


def freed_if_strained(fit: Fit, rng: np.random.Generator | None) -> Fit:
    """The fit by the sound alone, if its constraints cost it arrivals or precision."""
    if not can_stand_alone(fit.problem):
        return fit
    free = refit(fit.problem.unconstrained(), fit.state._replace(speed_scale=np.ones(())), rng)
    sounder = free and (free.used.sum() > fit.used.sum() + 2 or free.noise < 0.8 * fit.noise)
    return free if free and sounder else fit


def with_constraints(fit: Fit, known: Constraints) -> tuple[Fit, list[Finding]]:
    """Give a fit that lacks them its constraints, each with the weight that the sound bears out."""
    if fit.problem.constraints or not known:
        return fit, []
    known, std = known.among(fit.kept.live_mics), expected_errors(fit).mic_std()
    known, scale, findings = cross_check(
        known, fit.state.mics, std, fit.noise, fit.problem.mic_names
    )
    if verdict_of(findings) == "failed":
        return fit, findings
    problem = replace(fit.problem, constraints=known)
    state = face_anchors(problem.only(fit.used), fit.state._replace(speed_scale=np.array(scale)))
    if known and (constrained := polish(problem, state, fit.noise)):
        return constrained, findings
    text = "The anchors and distances fit no placed microphones, and were ignored. Check them."
    return fit, [*findings, Finding("known-lengths-ignored", "weak", "", text)]
