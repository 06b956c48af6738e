"""Rival solutions: other geometries that fit about as well."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from micmap.estimation.multilateration import multilaterate
from micmap.geometry import aligned_errors, distances, procrustes
from micmap.records import Array
from micmap.selfcal.bundle import refine
from micmap.selfcal.cross_check import ELSEWHERE
from micmap.selfcal.evidence import Candidate, weigh
from micmap.selfcal.model import State
from micmap.selfcal.outliers import Fit
from micmap.selfcal.resection import mic_view

RIVAL_MARGIN = 10.0  # Evidence; a solution closer to the best than this cannot be ruled out.
CHALLENGERS = 4  # The microphones whose second-best places are refined with everything else.
HOPELESS = 60.0  # Scales² of extra cost, which no adjustment of the sources wins back.


class Rival(NamedTuple):
    """Another solution that fits about as well."""

    lead: float  # Its evidence less the best's.
    shifts: Array  # (microphones,); how far it moves each, 0 for those it does not place


def challengers(fit: Fit, rng: np.random.Generator) -> list[Candidate]:
    """Solutions with one microphone in its second-best place, such as its mirror image."""
    problem, state, loss = fit.placed, fit.state, fit.loss
    found = multilaterate(mic_view(problem, state, loss), state.mics, loss.cauchy, rng)
    moved = np.linalg.norm(found.positions - state.mics[:, None], axis=2)
    far = moved > ELSEWHERE * fit.diameter
    far[problem.constraints.anchored], far[~problem.live_mics] = False, False
    extra = np.where(far, found.costs - found.costs[:, :1], np.inf) / loss.scale**2
    positions, terms = found.pick(extra.argmin(axis=1))
    extra = extra.min(axis=1)
    mics = [mic for mic in extra.argsort()[:CHALLENGERS] if extra[mic] < HOPELESS]
    if not mics:
        return []
    states = State.stack([state] * len(mics))
    for k, mic in enumerate(mics):
        states.mics[k, mic] = positions[mic]
        states.clocks[k, mic, : terms.shape[1]] += terms[mic]
    states = refine(problem, states, loss, 12, damping=1e-3)
    return [weigh(problem, states.take(k)) for k in range(len(mics))]


def rivals(
    fit: Fit, evidence: float, others: Sequence[Candidate], mics: Array | None = None
) -> list[Rival]:
    """Those of `others` that lie elsewhere and fit nearly as well; they place the masked `mics`."""
    live = fit.kept.live_mics
    mics = np.ones_like(live) if mics is None else mics
    both = live & mics
    if both.sum() < 3:
        return []
    repeats = fit.kept.redundancy / max(fit.redundancy, 1)
    found = []
    for other in others:
        lead = other.evidence - evidence
        if lead > -RIVAL_MARGIN * repeats:
            theirs, ours = other.state.mics[live[mics]], fit.state.mics[both]
            if aligned_errors(theirs, ours).max() > ELSEWHERE * fit.diameter:
                shifts = np.zeros(len(live))
                shifts[both] = _shifts(theirs, ours)
                found.append(Rival(lead, shifts))
    return found


def _shifts(moved: Array, mics: Array) -> Array:
    """How far each microphone moved, once those that kept their distances are aligned."""
    changes = np.median(np.abs(distances(moved, moved) - distances(mics, mics)), axis=1)
    still = np.argsort(changes)[: max(4, 2 * len(mics) // 3)]
    return np.linalg.norm(procrustes(moved[still], mics[still]).apply(moved) - mics, axis=1)
