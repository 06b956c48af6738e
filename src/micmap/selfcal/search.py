"""The global search: rounds of mixed starts, until the best solution has been found again."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from micmap.geometry import aligned_errors
from micmap.selfcal.fitting import KNEE, Candidate, refine_one, weigh
from micmap.selfcal.model import Problem, State
from micmap.selfcal.refinement import Loss, objective, refine
from micmap.selfcal.resection import resect_mics, resect_sources
from micmap.selfcal.starts import Starter


def resect(problem: Problem, state: State, loss: Loss, rng: np.random.Generator) -> State:
    return resect_mics(problem, resect_sources(problem, state, loss, rng), loss, rng)


def settle(problem: Problem, state: State, rng: np.random.Generator) -> Candidate:
    best = weigh(problem, state)
    for _ in range(5):
        loss = Loss(KNEE * best.noise, 1.5, 10)
        found = weigh(
            problem, refine_one(problem, resect(problem, best.state, loss, rng), loss, 12)
        )
        gain = found.evidence - best.evidence
        best = found if gain > 0 else best
        if gain < 2:
            break
    return best


@dataclass
class Search:
    problem: Problem
    rng: np.random.Generator
    found: list[Candidate] = field(default_factory=list)
    starts: int = 0

    @property
    def best(self) -> Candidate:
        return max(self.found, key=lambda candidate: candidate.evidence)

    @property
    def times_found(self) -> int:
        best, size = self.best.state.mics, self.problem.spread
        return sum(np.median(aligned_errors(c.state.mics, best)) < 0.02 * size for c in self.found)

    def run(self) -> None:
        p = self.problem
        starter = Starter(p, self.rng)
        for k in range(10):
            loss = Loss(0.3 * p.spread, 3, 3 if k % 2 else 1)
            s = starter.lifted(4, loss, 0.5)
            s = State(*map(np.concatenate, zip(s, starter.scattered(4), strict=True)))
            s = refine(p, s, loss, 12, damping=0.1)
            for f in (0.12, 0.05, 0.02):
                loss = loss._replace(scale=f * p.spread)
                s = refine(p, s, loss, 6)
            self.starts += 8
            self.found += [
                settle(p, s.take(b), self.rng) for b in objective(p, s, loss).argsort()[:2]
            ]
            if self.times_found > 1 and self.best.evidence > 50:
                break
