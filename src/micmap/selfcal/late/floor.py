"""The floor's echo: at a microphone near a surface, it merges with sound that grazes that surface.

The picker then finds one peak, later than the direct sound. From steeper angles the two part, and
the delay is gone. A plain fit absorbs this by flattening the whole layout.
"""

from __future__ import annotations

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


def with_floor_echo(fit: Fit) -> tuple[Fit, list[Finding]]:
    """The fit with one delay for all grazing arrivals, where that is beyond doubt."""
    best, detours, significance = fit, np.zeros(fit.problem.shape), 0.0
    for _ in range(5):  # Each round mends the heights that the next reads its angles from.
        significance, found = _likeliest(best, detours)
        if significance < SIGNIFICANCE[0] or np.allclose(found, detours, atol=best.noise / 10):
            break
        problem, detours = fit.problem.with_detours(found, fit.noise), found
        state = refine(problem, best.state, fit.loss._replace(scale=GATE * fit.noise), 8)
        best = polish(problem, state, fit.noise) or fit
    if significance < SIGNIFICANCE[1] or best is fit:
        return fit, []
    names = [fit.problem.mic_names[mic] for mic in np.flatnonzero(detours.any(axis=0))]
    text = (
        f"{listing(names)} seem to lie close to a floor, table or wall, whose echo delays sound "
        f"that comes along it by about {length_text(detours.max())}. The fit allows for that; for "
        "a better one, lay them on the surface or keep them half a metre from it."
    )
    return best, [Finding(SURFACE_ECHO, "warning", listing(names), text)]


def _surfaces(mics: Array, sources: Array) -> Array:
    """Masks of three or more microphones on a plane that has nearly everything on one side."""
    normals = directions(4000)
    heights = normals @ mics.T
    lowest = heights.min(axis=1, keepdims=True)
    clear = (normals @ sources[:: len(sources) // 100 + 1].T > lowest).mean(axis=1) > 0.9
    near = (heights < lowest + 2 * NEAR)[clear]
    near = np.unique(near[near.sum(axis=1) >= 3], axis=0)
    return near[np.argsort(-near.sum(axis=1))[:8]]


def _likeliest(fit: Fit, allowed: Array) -> tuple[float, Array]:
    """Of all surfaces and angles, the delay that stands out by the most standard deviations.

    `allowed` is what the fit has already taken out of the arrivals.
    """
    live = np.flatnonzero(fit.kept.live_mics)
    surfaces = _surfaces(fit.state.mics[live], fit.state.sources[fit.kept.live_events])
    best = (0.0, 0 * allowed)
    for near in surfaces:  # A few angles rule most of them out.
        if _grazing(fit, live[near], allowed, GRAZING[2::5])[0] > SIGNIFICANCE[0] / 2:
            best = max(best, _grazing(fit, live[near], allowed), key=lambda found: found[0])
    if best[0] > SIGNIFICANCE[0]:  # The heights are still bent, so a member may be wrong.
        members = np.flatnonzero(best[1].any(axis=0))
        for mic in live:
            if len(others := np.setxor1d(members, mic)) >= 3:
                best = max(best, _grazing(fit, others, allowed), key=lambda found: found[0])
    return best


def _grazing(
    fit: Fit, members: Array, allowed: Array, angles: Array = GRAZING
) -> tuple[float, Array]:
    """A score test of each angle, for the surface through these microphones."""
    linear, weights, paths = fit.linearised, fit.robust_weights, fit.state.separations()[1]
    sines = np.abs(principal_axes(fit.state.mics[members])[2][2] @ linear.own[:, :3]) + NEAR / paths
    on_it = np.isin(np.arange(weights.shape[1]), members) & fit.placed.heard
    grazing = on_it & (sines < angles[:, None, None])
    shown, overlaps = linear.residual_products(1.0 * grazing, allowed)
    pulls = (weights * grazing * fit.residuals).sum(axis=(1, 2)) + overlaps
    shown[shown <= 1e-9] = np.inf
    best = (pulls / np.sqrt(shown)).argmax()
    return pulls[best] / np.sqrt(shown[best]) / fit.noise, grazing[best] * pulls[best] / shown[best]
