"""The floor's echo: at a microphone near a surface, it merges with sound that grazes that surface.

The picker then finds one peak, later than the direct sound. From steeper angles the two part, and
the delay is gone. A plain fit absorbs this by flattening the whole layout.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from micmap.errors import listing
from micmap.findings import Finding
from micmap.geometry import directions, length_text, principal_axes
from micmap.records import Array
from micmap.selfcal.bundle import refine
from micmap.selfcal.outliers import GATE, Fit, polish

SURFACE_ECHO = "surface-echo"
NEAR = 0.15  # m; a microphone's typical height where the echo merges, and how far heights differ.
GRAZING = np.arange(0.1, 0.8, 0.02)  # The sines of the angles below which it may do so.
SIGNIFICANCE = (4.5, 8.0)  # Standard deviations to try it, and to keep it. Other flaws reach 5.


class Grazing(NamedTuple):
    significance: float  # Standard deviations.
    detours: Array  # (events, microphones), m
    members: Array  # A mask of the microphones near the surface.
    sine: float


def with_floor_echo(fit: Fit) -> tuple[Fit, list[Finding]]:
    """The fit with one delay for all grazing arrivals, where that is beyond doubt."""
    best, detours, significance = fit, np.zeros(fit.problem.shape), 0.0
    for _ in range(5):  # Each round mends the heights that the next reads its angles from.
        significance, found = _likeliest(best, detours)
        if significance < SIGNIFICANCE[0] or np.allclose(found, detours, atol=best.noise / 10):
            break
        problem, detours = fit.problem.with_detours(found, fit.noise), found
        state = refine(problem, best.state, fit.loss._replace(scale=GATE * fit.noise), 8, 0.1)
        best = polish(problem, state, fit.noise, rough=True) or fit
    if significance < SIGNIFICANCE[1] or best is fit:
        return fit, []
    best = polish(best.problem, best.state, best.noise) or best
    names = [fit.problem.mic_names[mic] for mic in np.flatnonzero(detours.any(axis=0))]
    text = (
        f"{listing(names)} seem to lie close to a floor, table or wall, whose echo delays sound "
        f"that comes along it by about {length_text(detours.max())}. The fit allows for that; for "
        "a better one, lay them on the surface or keep them half a metre from it."
    )
    return best, [Finding(SURFACE_ECHO, "warning", listing(names), text)]


def _surfaces(fit: Fit) -> Array:
    """Masks of three or more microphones on a plane that has nearly everything on one side."""
    live, sources = fit.kept.live_mics, fit.state.sources[fit.kept.live_events]
    normals = directions(4000).T
    heights = np.where(live[:, None], fit.state.mics @ normals, np.inf)
    lowest = heights.min(axis=0)
    near = heights < lowest + 2 * NEAR
    three = near.sum(axis=0) >= 3
    above = sources[:: len(sources) // 100 + 1] @ normals[:, three] > lowest[three]
    near = np.unique(near.T[three][above.mean(axis=0) > 0.9], axis=0)
    return near[np.argsort(-near.sum(axis=1))[:8]]


def _likeliest(fit: Fit, allowed: Array) -> tuple[float, Array]:
    """Of all surfaces and angles, the delay that stands out by the most standard deviations.

    `allowed` is what the fit has already taken out of the arrivals; its surface is then kept.
    """

    def among(surfaces: Iterable[Array], angles: Array) -> Grazing:
        found = (_grazing(fit, members, allowed, angles) for members in surfaces)
        return max(found, key=lambda each: each.significance)

    surfaces = [np.asarray(allowed.any(axis=0))] if allowed.any() else list(_surfaces(fit))
    if not surfaces:
        return 0.0, allowed
    best = among(surfaces, GRAZING[2::5])
    if best.significance > SIGNIFICANCE[0] / 2:  # A few angles rule most tables out.
        best = among([best.members], GRAZING)
    if best.significance > SIGNIFICANCE[0]:  # The heights are still bent, so a member may be wrong.
        others = (best.members ^ np.eye(len(best.members), dtype=bool))[fit.kept.live_mics]
        nearby = GRAZING[np.abs(GRAZING - best.sine) < 0.05]
        best = among([best.members, *others[others.sum(axis=1) >= 3]], nearby)
    return best.significance, best.detours


def _grazing(fit: Fit, members: Array, allowed: Array, angles: Array) -> Grazing:
    """The best in a score test of each angle, for the plane through a mask of microphones."""
    linear, normal = fit.linearised, principal_axes(fit.state.mics[members])[2][2]
    sines = np.abs(normal @ linear.own[:, :3]) + NEAR / fit.paths
    grazing = 1.0 * (members & fit.placed.heard & (sines < angles[:, None, None]))
    shown, overlaps = linear.residual_products(grazing, allowed)
    pulls = (grazing * (fit.robust_weights * fit.residuals)).sum(axis=(1, 2)) + overlaps
    shown[shown <= 1e-9] = np.inf
    scores = pulls / np.sqrt(shown) / fit.noise
    best = scores.argmax()
    return Grazing(scores[best], grazing[best] * pulls[best] / shown[best], members, angles[best])
