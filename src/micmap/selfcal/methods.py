"""Each method's way from a problem to a finished fit, with what the verdict must know of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from micmap.errors import InputError
from micmap.findings import Finding
from micmap.geometry import aligned_errors
from micmap.records import Calibration, Progress
from micmap.selfcal import model_selection as selection
from micmap.selfcal.ambiguity import RIVAL_MARGIN, Rival, challengers, rivals
from micmap.selfcal.bundle import Bundle, Loss, refine
from micmap.selfcal.constraints import Constraints
from micmap.selfcal.cross_check import ELSEWHERE
from micmap.selfcal.evidence import NOISE_FLOOR, Candidate, local_loss, settle, weigh
from micmap.selfcal.influence import (
    with_bounded_influence,
    with_far_events_afresh,
    with_talkers_before_echoes,
    with_worst_events_afresh,
)
from micmap.selfcal.late.floor import SURFACE_ECHO
from micmap.selfcal.model import Problem
from micmap.selfcal.outliers import Fit, refit
from micmap.selfcal.papers import ono
from micmap.selfcal.papers.wang_geometry import Layout
from micmap.selfcal.search.chain import BLOCK_SIDES, chain_start
from micmap.selfcal.search.multistart import BATCH, MOST_ROUNDS, STAGE, TIGHT, Search
from micmap.selfcal.search.resuming import resume
from micmap.selfcal.search.starts import Starter, retimed
from micmap.selfcal.table import AMPLE_REDUNDANCY, Timeline

TRIAL_ROUNDS = 2  # For each model, before the most promising gets the rest.
FEW_DEVICES = 9  # With more, one whose clock jumps cannot bend the whole solution.
CHAIN_STARTS = 1000  # The paper's most; an exact table needs few, and a noisy one uses all.
LOCAL_STEPS = 15  # From the chain's error on a noisy table, a descent needs about ten.
ONO_ITERATIONS = (2_000, 20_000)  # For a table of as many arrivals, and for one of 200 or fewer.


@dataclass
class Solution:
    """A fit, and what was seen on the way to it."""

    fit: Fit | None
    findings: list[Finding] = field(default_factory=list)
    rivals: list[Rival] = field(default_factory=list)
    winner: str = "given"  # The kind of start.
    starts: int = 0
    times_found: int = 0
    confirmed: bool = True
    open_to_skew: bool = False  # Not for the baselines, nor where a surface's echo explains it.


def find(
    problem: Problem,
    timeline: Timeline,
    method: str,
    must_drift: bool,
    start: Calibration | None,
    rng: np.random.Generator,
    progress: Progress,
) -> Solution:
    degrees = range(problem.degree * must_drift, timeline.most_degree(problem) + 1)
    if start is not None and (resumed := resume(problem, timeline, start, rng)):
        return finish(*resumed, problem.constraints, degrees, rng)
    if method == "ono":
        return by_ono(replace(problem, alternatives=None), rng, progress)
    if method == "low-rank":
        return by_low_rank(problem, degrees, rng, progress)
    return by_search(problem, degrees, method == "auto", rng, progress)


def by_search(
    problem: Problem,
    degrees: range,
    with_chain: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> Solution:
    """Search, without whatever seems to be in the way, and finish the best solution."""
    searches = [Search(problem, with_chain, rng)]
    searches[0].run(TRIAL_ROUNDS, progress)
    for model in _relaxed(searches[0]):
        if searches[-1].convincing:
            break
        searches.append(Search(model, with_chain, rng))
        searches[-1].run(TRIAL_ROUNDS, progress)
    search = max(searches, key=lambda each: (each.convincing, each.best.evidence))
    search.run(MOST_ROUNDS, progress)
    progress(STAGE, MOST_ROUNDS, MOST_ROUNDS)
    best = with_far_events_afresh(search.whole, search.grown(search.best), rng)
    searched = replace(search.whole, weights=problem.weights)
    solution = finish(searched, best, problem.constraints, degrees, rng)
    solution.winner, solution.starts = search.winner, sum(len(each.endings) for each in searches)
    solution.times_found, solution.confirmed = search.times_found, search.confirmed
    if fit := solution.fit:
        solution.rivals += _search_rivals(search, best, fit)
        # The starts knew of no jump, and scatter around it; a tight fit with it confirms them.
        solution.confirmed |= bool(fit.problem.jumps) and fit.noise < TIGHT * problem.spread
    return solution


def _relaxed(search: Search) -> Iterator[Problem]:
    """Without the constraints, as one may be wrong; without each device, as its clock may jump."""
    problem = search.whole
    if selection.can_stand_alone(problem):
        yield problem.unconstrained()
    devices = np.unique(problem.devices[problem.live_mics])
    loose = search.best.noise > 2 * TIGHT * problem.spread
    if np.isfinite(problem.drift_prior) and loose and len(devices) <= FEW_DEVICES:
        for device in devices:
            if (rest := problem.only(problem.devices != device)).redundancy >= AMPLE_REDUNDANCY:
                yield rest


def _search_rivals(search: Search, best: Candidate, fit: Fit) -> list[Rival]:
    """The search had the picker's weights, and perhaps only a part: weigh the fit likewise."""
    whole = replace(fit.problem, weights=search.whole.weights)
    found = sorted(search.found, key=lambda other: -other.evidence)
    close = [other for other in found if rivals(fit, search.best.evidence, [other], search.mics)]
    close[1:] = [  # Many starts end in one solution, which need not be grown twice.
        other
        for other in close[1:]
        if aligned_errors(other.state.mics, close[0].state.mics).max() > ELSEWHERE * fit.diameter
    ]
    # What a part cannot tell apart, the rest of the table may.
    grown = [best if other is search.best else search.grown(other) for other in close[:2]]
    return rivals(fit, max(best.evidence, weigh(whole, fit.state).evidence), grown)


def finish(
    problem: Problem, found: Candidate, known: Constraints, degrees: range, rng: np.random.Generator
) -> Solution:
    """Reject the outliers, choose the model, and let challengers try to overthrow the fit.

    `problem` is the one that was searched, which may lack the `known` constraints.
    """
    fit = selection.best_weighted(problem, found)
    if fit is None:
        return Solution(None)
    fit = with_bounded_influence(with_worst_events_afresh(fit, rng), problem.weights, rng)
    fit = selection.with_strays(selection.with_best_clocks(fit, degrees, rng), rng)
    fit, delays = selection.with_late_groups(selection.freed_if_strained(fit, rng))
    fit, findings = selection.with_constraints(fit, known)
    others = challengers(fit, rng)
    strongest = max(others, key=lambda other: other.evidence, default=None)
    leads = strongest and strongest.evidence > fit.evidence + RIVAL_MARGIN / 3
    if strongest and leads and (better := refit(fit.problem, strongest.state, rng)):
        fit, others = better, [weigh(better.placed, fit.state), *challengers(better, rng)]
    skew = SURFACE_ECHO not in [finding.code for finding in delays]
    close = rivals(fit, fit.evidence, others)
    fit = with_talkers_before_echoes(fit, rng)  # Last, as an echo may well fit better.
    return Solution(fit, findings + delays, close, open_to_skew=skew)


def by_low_rank(
    problem: Problem, degrees: range, rng: np.random.Generator, progress: Progress
) -> Solution:
    """Wang's chain and a local refinement. Challengers only judge it, and never move it."""
    progress(STAGE, 0, 1)
    start = chain_start(problem, CHAIN_STARTS, rng)
    if start is None:
        raise InputError(
            f"the low-rank method needs {BLOCK_SIDES[0]} microphones that all heard the same "
            f"{BLOCK_SIDES[0]} events; use the method auto"
        )
    # So narrow a loss only mends a layout that is nearly right; a wide one would be a search.
    noise = min(weigh(problem, start).noise, TIGHT * problem.spread)
    state = refine(problem, start, local_loss(problem, start, noise), LOCAL_STEPS)
    found = weigh(problem, state)
    fit = selection.best_weighted(problem, found._replace(noise=min(found.noise, noise)))
    progress(STAGE, 1, 1)
    if fit is None:
        return Solution(None, starts=1)
    fit = selection.freed_if_strained(selection.with_least_degree(fit, degrees), rng=None)
    fit, findings = selection.with_constraints(fit, problem.constraints)
    others = rivals(fit, fit.evidence, challengers(fit, rng))
    return Solution(fit, findings, others, "low-rank", 1, 1, fit.noise < TIGHT * problem.spread)


def by_ono(problem: Problem, rng: np.random.Generator, progress: Progress) -> Solution:
    """The Ono-style iteration from random starts. Refinement only judges it, and never moves it."""
    progress(STAGE, 0, 1)
    starts = Starter(problem, rng).scattered(BATCH)
    iterations = int(np.clip(ONO_ITERATIONS[0] ** 2 / problem.weights.size, *ONO_ITERATIONS))
    layouts = Layout(starts.mics, starts.sources)
    mics, sources = ono.descend(
        problem.ranges, problem.weights, problem.devices, layouts, iterations
    )
    ends = retimed(problem, starts._replace(mics=mics, sources=sources), rounds=20)
    best = ends.take(int(Bundle(problem, Loss(problem.spread)).evaluate(ends)[0].argmin()))
    squares = (problem.weights * problem.residuals(best) ** 2).sum()
    fit = Fit(problem, best, problem.heard, max(np.sqrt(squares / problem.redundancy), NOISE_FLOOR))
    progress(STAGE, 1, 1)

    live, near = problem.live_mics, ELSEWHERE * problem.spread
    found = sum(bool(aligned_errors(end[live], best.mics[live]).max() < near) for end in mics)
    others = [weigh(problem, ends.take(k)) for k in range(BATCH)] + challengers(fit, rng)
    others.append(settle(problem, best, rng))
    return Solution(fit, [], rivals(fit, fit.evidence, others), "random", BATCH, found, found > 1)
