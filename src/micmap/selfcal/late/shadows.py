"""Shadows: something beside a microphone delays every sound from one side.

Each microphone's arrivals are compared with what the others predict, and fitted again with a common
delay on every possible arc of directions around it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from micmap.errors import listing
from micmap.estimation.linalg import apply, inverse_cholesky
from micmap.estimation.loss import CAUCHY_SCALE, student_density
from micmap.findings import Finding
from micmap.geometry import length_text
from micmap.records import Array
from micmap.selfcal.bundle import refine
from micmap.selfcal.evidence import CHANCE_WIDTH, OUTLIER_SHARES, weigh
from micmap.selfcal.model import DETOUR_SCATTER, Problem
from micmap.selfcal.outliers import GATE, Fit, polish

ARC_SHARES = (0.1, 0.7)  # Of a microphone's sounds: the narrowest arc, and the widest.
SERIOUS = 0.005  # Diameters; a shorter detour cannot move a microphone far.
MOST_SOUNDS = 60  # Of a microphone's, that arcs are scored on; more would share their errors.
CLEAR_SHADOW = 8.0  # Log odds; chance stays below this over all the arcs and microphones.


class Shadow(NamedTuple):
    odds: float  # Their log, against no shadow.
    detours: Array  # (events,), m
    move: Array  # Of the microphone's position and clock terms.


def with_shadows(fit: Fit) -> tuple[Fit, list[Finding]]:
    """Shadows bend the sources and so hide each other: take them in turn, and judge them last."""
    best, taken, idle = fit, list[int](), 0
    live = np.flatnonzero(fit.kept.live_mics).tolist()
    for _ in live:
        azimuths = _azimuths(best, best.linearised.own[:, :3].swapaxes(1, 2))
        found = {mic: _shadow(best, fit.problem, mic, azimuths[:, mic]) for mic in live}
        shadows = {
            mic: shadow
            for mic, shadow in found.items()
            if shadow.odds > 0 and shadow.detours.max() > CAUCHY_SCALE * best.noise
        }
        new = sorted(shadows.keys() - taken, key=lambda mic: -shadows[mic].odds)
        if not new or idle > 1:
            break
        # The more microphones there are, the less each bends the rest.
        taken = [mic for mic in taken if mic in shadows] + new[: math.ceil(len(live) / 12)]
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


def _azimuths(fit: Fit, vectors: Array) -> Array:
    return np.arctan2(vectors @ fit.axes[1], vectors @ fit.axes[0])


def _arcs(azimuths: Array) -> Array:
    """Rows of a first angle and a width, each from one sound to another."""
    edges, count = np.sort(azimuths), len(azimuths)
    sizes = np.unique(np.maximum(count * np.linspace(*ARC_SHARES, 19), 3).round().astype(int))
    firsts = np.arange(0, count, count // 40 + 1)[:, None]
    widths = (edges[(firsts + sizes - 1) % count] - edges[firsts]) % (2 * np.pi)
    return np.c_[edges[firsts].repeat(len(sizes)), widths.ravel()]


def _inside(arcs: Array, azimuths: Array) -> Array:
    turned = azimuths - arcs[:, :1]
    return turned + 2 * np.pi * (turned < 0) <= arcs[:, 1:]


def _shadow(fit: Fit, plain: Problem, mic: int, azimuths: Array) -> Shadow:
    """The likeliest arc, by Student's t fits that drop the less likely as the loss narrows."""
    heard, linear, spread = np.flatnonzero(fit.placed.heard[:, mic]), fit.linearised, plain.spread
    rows = heard[np.unique(fit.spots[heard], return_index=True)[1]]
    rows = rows[:: len(rows) // MOST_SOUNDS + 1]
    predicted = linear.event_variances[rows, mic]
    room = np.maximum(1 - predicted * fit.robust_weights[rows, mic], 1e-6)
    errors = fit.residuals[rows, mic] / room + plain.ranges[rows, mic]
    errors -= fit.problem.ranges[rows, mic]
    variances = fit.noise**2 * (1 / plain.weights[rows, mic] + predicted / room)

    arcs = np.r_[[[0, -1]], _arcs(azimuths[rows])]  # The first holds nothing, and is always kept.
    slopes = linear.theirs[rows, :, mic].copy()
    slopes[:, 3:] *= plain.siblings[mic].sum() < 3  # Other channels hold the clock.
    shaded, left, late = _inside(arcs, azimuths[rows]), errors, np.zeros((len(arcs), 1))
    for blur in (0.1 * spread, math.sqrt(0.1 * spread * fit.noise), fit.noise, 0, 0):
        weights = 5 / (4 * (variances + blur**2 + shaded * (DETOUR_SCATTER * late) ** 2) + left**2)
        moves, log_volumes = _fitted_with_delay(slopes, shaded, errors, weights, spread)
        late = moves[:, -1:]
        left = errors - moves[:, :-1] @ slopes.T - shaded * late
        total = variances + blur**2 + shaded * (DETOUR_SCATTER * late) ** 2
        chance = np.where(left < 0, *OUTLIER_SHARES) * (2 / (CHANCE_WIDTH * spread))
        odds = np.log(student_density(left**2 / total) / np.sqrt(total) + chance).sum(axis=1)
        odds += log_volumes - odds[0] - log_volumes[0]
        odds[late[:, 0] <= 0] = -np.inf
        kept = np.append(0, 1 + np.argsort(-odds[1:])[: len(arcs) // 4 + 1])
        arcs, shaded, left, late, moves, odds = (
            each[kept] for each in (arcs, shaded, left, late, moves, odds)
        )
    detours = _inside(arcs[1:2], azimuths)[0] * fit.placed.heard[:, mic] * late[1]
    return Shadow(float(odds[1]), detours, moves[1, :-1])


def _fitted_with_delay(
    slopes: Array, shaded: Array, errors: Array, weights: Array, spread: float
) -> tuple[Array, Array]:
    """For each arc, weighted least squares of the microphone's move and then a delay of the
    `shaded` sounds; and the log of the volume that the fit leaves open."""
    columns, inside = np.c_[slopes, errors], weights * shaded
    size, count = columns.shape[1], len(weights)
    products = weights @ (columns[:, :, None] * columns[:, None]).reshape(len(errors), -1)
    information, shared = products.reshape(count, size, size), inside @ columns
    targets = information[:, -1].copy()
    targets[:, -1], shared[:, -1] = shared[:, -1], inside.sum(axis=1)
    information[:, -1] = information[:, :, -1] = shared
    root = inverse_cholesky(information.transpose(1, 2, 0), 1 / spread**2)
    moves = apply(root.swapaxes(0, 1), apply(root, targets.T))
    return moves.T, np.log(np.diagonal(root)).sum(axis=1)


def _finding(fit: Fit, mic: int, detours: Array) -> Finding:
    """The side is named by another microphone, since the user does not know the fitted frame."""
    names, state = fit.problem.mic_names, fit.state
    middle = np.exp(1j * _azimuths(fit, state.sources[detours > 0] - state.mics[mic])).sum()
    others = np.flatnonzero(fit.kept.live_mics & (np.arange(len(names)) != mic))
    facing = np.cos(_azimuths(fit, state.mics[others] - state.mics[mic]) - np.angle(middle))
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
