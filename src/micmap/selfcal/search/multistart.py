"""The global search: rounds of starts, until the best solution has been found again."""

from __future__ import annotations

import numpy as np

from micmap.geometry import diameter, distances
from micmap.records import Array, Progress
from micmap.selfcal.bundle import Bundle, Loss, refine
from micmap.selfcal.cross_check import ELSEWHERE
from micmap.selfcal.evidence import NOISE_FLOOR, STRONG_EVIDENCE, Candidate, settle
from micmap.selfcal.model import Problem
from micmap.selfcal.search.annealing import SCHEDULES, anneal
from micmap.selfcal.search.chain import chain_start
from micmap.selfcal.search.growing import fullest_part, grow
from micmap.selfcal.search.starts import Starter
from micmap.selfcal.table import AMPLE_REDUNDANCY

STAGE = "Searching for the geometry"
MOST_ROUNDS = 16  # A hopeless table costs this many, which is a second or two.
BATCH = 6  # Starts a round; fewer cost hardly less.
STEPS = 40  # Of a descent; more starts pay better than longer ones.
CORE = (40, 20)  # The events and microphones that a large table is searched on.
CHAIN_BUDGET = (4, 64)  # The round after which Wang's chain joins in, and its starts.
TIGHT = 0.01  # Spreads of noise; wrong solutions of large tables are nearly always looser.


class Search:
    """The solutions found for one problem, which are kept so that rivals can be told."""

    def __init__(self, problem: Problem, with_chain: bool, rng: np.random.Generator) -> None:
        self.whole, self.with_chain, self.rng = problem, with_chain, rng
        self.events, self.mics = _core(problem, rng)
        self.problem = problem.part(self.events, self.mics)
        self.starter = Starter(self.problem, rng)
        self.found: list[Candidate] = []
        self.endings: list[Array] = []  # The microphones that each start ended with.
        self.winner = ""  # The kind of start that first reached the best solution.
        self.stale = 0  # Rounds since then.

    @property
    def best(self) -> Candidate:
        return max(self.found, key=lambda candidate: candidate.evidence)

    @property
    def times_found(self) -> int:
        near = max(ELSEWHERE * diameter(self.best.state.mics) / 3, 3 * self.best.noise)
        # Distances between microphones need no alignment, so all endings compare at once.
        ends, mics = np.array(self.endings), self.best.state.mics
        changes = distances(ends, ends) - distances(mics, mics)
        return max(int((np.sqrt(np.median(changes**2, axis=(1, 2))) < near).sum()), 1)

    @property
    def confirmed(self) -> bool:
        return self.times_found > 1 or self.best.noise <= NOISE_FLOOR

    @property
    def convincing(self) -> bool:
        best = self.best
        return best.evidence > STRONG_EVIDENCE and best.noise < TIGHT * self.problem.spread

    def run(self, rounds: int, progress: Progress) -> None:
        """Go on until `rounds` have been run in all, or the best solution can be accepted."""
        while len(self.found) < rounds and not self._finished():
            progress(STAGE, len(self.found), MOST_ROUNDS)
            before = self.best.evidence if self.found else -np.inf
            kind = self._next_kind()
            self.found.append(self._round(kind))
            self.stale += 1
            if self.best.evidence - before > 3 + 0.01 * abs(self.best.evidence):
                self.winner, self.stale = kind, 0

    def grown(self, candidate: Candidate) -> Candidate:
        """A solution for the whole table."""
        if self.events.all() and self.mics.all():
            return candidate
        state = grow(self.whole, candidate.state, self.events, self.mics, candidate.noise, self.rng)
        return settle(self.whole, state, self.rng)

    def _finished(self) -> bool:
        """The less the best solution explains, the more rounds must have failed to better it."""
        if not self.found or not self.confirmed:
            return False
        best, problem = self.best, self.problem
        misses = np.abs(problem.residuals(best.state)) * np.sqrt(problem.weights)
        outliers = int((misses > 6 * best.noise).sum())
        if best.noise <= NOISE_FLOOR and not outliers:
            return True
        if best.evidence < STRONG_EVIDENCE or best.noise > 10 * TIGHT * problem.spread:
            return False  # So loose a fit may only have smoothed over the echoes.
        contested = 10 * outliers // problem.redundancy + 4 * self._scarce
        return self.stale >= contested + 2 * (not self.convincing)  # A loose fit may have rivals.

    @property
    def _scarce(self) -> bool:
        """With so little redundancy, wrong solutions fit almost as well as the right one."""
        return self.problem.redundancy < 2 * AMPLE_REDUNDANCY

    @property
    def _established(self) -> bool:
        """If such a solution is loose, the table is noisy, and Wang's chain cannot better it."""
        return self.confirmed and self.best.evidence > STRONG_EVIDENCE

    def _next_kind(self) -> str:
        done = len(self.found)
        if self.with_chain and done >= CHAIN_BUDGET[0] and not self._established:
            self.with_chain = False
            return "low-rank"
        turns = ["annealed", "distant", *["annealed slowly"] * 6]
        if self._scarce:
            turns = ["random", "distant", "random", "annealed"]
        return turns[done % len(turns)]

    def _round(self, kind: str) -> Candidate:
        problem, rng, spread = self.problem, self.rng, self.problem.spread
        last = Loss(SCHEDULES.get(kind, SCHEDULES["annealed"])[1] * spread, 1.5, 4.0)
        if kind == "low-rank" and (start := chain_start(problem, CHAIN_BUDGET[1], rng)):
            states = start.take(None)
        elif kind in SCHEDULES:
            states = anneal(problem, self.starter.factored(BATCH), kind, rng)
        else:
            # Annealing favours compact layouts, and gives up arrivals that small tables need.
            far, last = kind == "distant", last._replace(prior_radius=100.0)
            states = self.starter.distant(BATCH) if far else self.starter.scattered(4 * BATCH)
            states = refine(problem, states, Loss(0.15 * spread, 1, 30.0), STEPS, 1e-4, 0.03)
        states = refine(problem, states, last, STEPS if kind == "random" else 8, 1e-4, 1e-3)
        if problem.alternatives is not None:
            # Under a wide loss, bending to fit both direct sounds and echoes beats choosing.
            last = Loss(TIGHT / 2 * spread, prior_radius=max(last.prior_radius, 10.0))
            states = refine(problem, states, last, 8, 1e-4, 1e-3)
        best = int(Bundle(problem, last).evaluate(states)[0].argmin())
        settled = settle(problem, states.take(best), rng)
        states.mics[best] = settled.state.mics
        self.endings += list(states.mics)
        return settled


def _core(problem: Problem, rng: np.random.Generator) -> tuple[Array, Array]:
    """A part that is quick to search and still well determined, or else everything."""
    for factor in (1, 2, 4):
        events, mics = fullest_part(problem, factor * CORE[0], factor * CORE[1], rng)
        if events.any():
            part = problem.part(events, mics)
            checked = part.heard.sum(axis=0).min() > 2 * part.mic_unknowns.max()
            if checked and part.redundancy >= part.shared_unknowns:
                return events, mics
    return problem.live_events, problem.live_mics
