"""Shadows: something beside a microphone delays every sound from one side."""

from __future__ import annotations

import math

import numpy as np

from micmap.errors import listing
from micmap.estimation.loss import CAUCHY_SCALE
from micmap.findings import Finding
from micmap.geometry import length_text
from micmap.records import Array
from micmap.selfcal.bundle import refine
from micmap.selfcal.evidence import weigh
from micmap.selfcal.late.arcs import Shadow, azimuths_of, likeliest_shadows
from micmap.selfcal.model import Problem
from micmap.selfcal.outliers import GATE, Fit, polish

SERIOUS = 0.005  # Diameters; a shorter detour cannot move a microphone far.
CLEAR_SHADOW = 8.0  # Log odds; chance stays below this over all the arcs and microphones.


def with_shadows(fit: Fit) -> tuple[Fit, list[Finding]]:
    """Shadows bend the sources and so hide each other: take them in turn, and judge them last."""
    best, taken, idle = fit, list[int](), 0
    live = int(fit.kept.live_mics.sum())
    for _ in range(live):
        shadows = {
            mic: shadow
            for mic, shadow in likeliest_shadows(best, fit.problem).items()
            if shadow.odds > 0 and shadow.detours.max() > CAUCHY_SCALE * best.noise
        }
        new = sorted(shadows.keys() - taken, key=lambda mic: -shadows[mic].odds)
        if not new or idle > 1:
            break
        # The more microphones there are, the less each bends the rest.
        taken = [mic for mic in taken if mic in shadows] + new[: math.ceil(live / 12)]
        before, best = best, _allowing(best, fit.problem, {mic: shadows[mic] for mic in taken})
        idle += best.noise > 0.95 * before.noise
    clear = {
        mic: shadow
        for mic, shadow in shadows.items()
        if shadow.odds > CLEAR_SHADOW and shadow.detours.max() > GATE * best.noise
    }
    if not clear or fit.or_better(best := _allowing(best, fit.problem, clear)) is fit:
        return fit, []
    return best, [_finding(best, mic, clear[mic].detours) for mic in sorted(clear)]


def _allowing(fit: Fit, plain: Problem, shadows: dict[int, Shadow]) -> Fit:
    detours, state = np.zeros(plain.shape), fit.state.copy()
    for mic, shadow in shadows.items():
        detours[:, mic] = shadow.detours
        state.mics[mic] += shadow.move[:3]
        state.clocks[mic] += shadow.move[3:]
    problem = plain.with_detours(detours, fit.noise)
    state = refine(problem, state, fit.loss._replace(scale=GATE * fit.noise), 6)
    moved = polish(problem, state, max(weigh(problem, state).noise, fit.noise / 2))
    return moved if moved and (moved.kept.live_mics >= fit.kept.live_mics).all() else fit


def _finding(fit: Fit, mic: int, detours: Array) -> Finding:
    """The side is named by another microphone, since the user does not know the fitted frame."""
    names, state = fit.problem.mic_names, fit.state
    middle = np.exp(1j * azimuths_of(fit, state.sources[detours > 0] - state.mics[mic])).sum()
    others = np.flatnonzero(fit.kept.live_mics & (np.arange(len(names)) != mic))
    facing = np.cos(azimuths_of(fit, state.mics[others] - state.mics[mic]) - np.angle(middle))
    toward = facing.max() > min(-facing.min(), np.cos(np.pi / 6))
    side = "towards" if toward else "away from"
    landmark = names[others[facing.argmax() if toward else facing.argmin()]]
    text = (
        f"{names[mic]}: sounds from its side {side} {landmark} arrive about "
        f"{length_text(detours.max())} late, as if around an obstacle (events "
        f"{listing(list(np.flatnonzero(detours) + 1))})."
    )
    # Hidden from most sounds, a microphone fits about as well at the edge that they bend around.
    clear = np.mean((fit.used[:, mic] & (detours == 0))[fit.placed.heard[:, mic]])
    if clear < 0.5 and detours.max() > SERIOUS * fit.diameter:
        advice = "Too few reach it directly to be sure where it is. Move it into the open."
        return Finding("blocked-path", "weak", names[mic], f"{text} {advice}")
    advice = "The fit allows for that; for a better one, give it a clear view of that side."
    return Finding("blocked-path", "warning", names[mic], f"{text} {advice}")
