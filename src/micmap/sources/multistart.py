"""Run a method from every start that could matter, and choose among the places where it ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from micmap.estimation.linalg import length
from micmap.records import Array
from micmap.sources.batch import RESOLUTION, Batch, escaped, in_chunks
from micmap.sources.layout import Layout
from micmap.sources.methods import Method
from micmap.sources.methods.bancroft import ranked_roots
from micmap.sources.methods.iteration import Options
from micmap.sources.noise import PLAUSIBLE_ODDS, NoisePrior

PROMISING = 100.0  # A start whose misfit is more times the first solution's is not followed,
LOW_REDUNDANCY = 3  # unless the redundancy is so low that this misfit may be small by luck.
LIFT = 0.1  # Radii by which a start is kept off a flat array's plane, where it would stay.


class Candidates(NamedTuple):
    """A row for each start. The costs are infinite where a start was not followed."""

    positions: Array
    converged: Array
    misfits: Array
    costs: Array

    def best_fitting(self) -> tuple[Array, Array]:
        return _pick(self.positions, self.misfits.argmin(axis=0)), self.misfits.min(axis=0)


class Choice(NamedTuple):
    """`rivals` holds the farthest other position that fits too, or the position itself."""

    positions: Array
    converged: Array
    rivals: Array


def find_candidates(
    batch: Batch, layout: Layout, method: Method, options: Options, start: Array | None, sided: bool
) -> Candidates:
    """From the caller's start, or else from both roots and a mirror image."""

    def work(events: slice) -> Candidates:
        part, plane = batch.take(events), layout.take(events)
        if method.solve is None:
            roots, misfits = ranked_roots(part)
            return Candidates(roots, np.ones(misfits.shape, bool), misfits, misfits)
        if start is not None:
            first = _follow(part, method, options, _lifted(start[:, events], plane))
            others = plane.mirror(first.positions)
            return _extend(first, part, method, options, others, ~plane.flat[None] & sided)
        roots, misfits = ranked_roots(part, apart=True)
        first = _follow(part, method, options, roots[0])
        others = np.stack([roots[1], plane.mirror(first.positions[0])])
        misfits = np.stack([misfits[1], part.misfit(others[1])])
        wanted = (misfits < PROMISING * first.misfits) | (part.redundancy <= LOW_REDUNDANCY)
        wanted[1] &= ~plane.flat
        return _extend(first, part, method, options, others, wanted & ~escaped(others))

    return Candidates(*in_chunks(work, batch))


def _lifted(start: Array, layout: Layout) -> Array:
    height = layout.height(start)
    lifted = np.where(height < 0, -1, 1) * np.maximum(np.abs(height), LIFT * layout.radius)
    return start + layout.flat * (lifted - height) * layout.normal


def _follow(batch: Batch, method: Method, options: Options, start: Array) -> Candidates:
    assert method.solve is not None
    positions, converged = method.solve(batch, start, options)
    misfits = batch.misfit(positions)
    costs = method.cost(batch, positions, options) if method.cost else misfits
    return Candidates(positions[None], converged[None], misfits[None], costs[None])


def _extend(
    first: Candidates, batch: Batch, method: Method, options: Options, starts: Array, wanted: Array
) -> Candidates:
    """Add a row for each of `starts`, and follow the wanted ones together."""
    unknown = np.full(wanted.shape, np.inf)
    more = Candidates(starts.copy(), np.zeros_like(wanted), unknown, unknown.copy())
    rows, events = np.nonzero(wanted)
    if len(events):
        found = _follow(batch.take(events), method, options, starts[rows, :, events].T.copy())
        for field, values in zip(more, found, strict=True):
            field[rows, ..., events] = values[0].T
    return Candidates(*(np.concatenate(pair) for pair in zip(first, more, strict=True)))


def choose(candidates: Candidates, layout: Layout, noise: NoisePrior, sided: bool) -> Choice:
    """The lowest cost, unless a position on the wanted side fits about as well."""
    positions, converged, misfits, costs = candidates
    if layout.flat.any():
        behind = layout.flat & (layout.height(positions) < 0)
        positions = np.where(behind[:, None], layout.mirror(positions), positions)
    least = _pick(misfits, costs.argmin(axis=0))
    eligible = np.isfinite(misfits) & (
        noise.log_odds_against(misfits - least) <= np.log(PLAUSIBLE_ODDS)
    )
    if sided:
        wanted = eligible & (layout.height(positions) >= 0)
        eligible = np.where(wanted.any(axis=0), wanted, eligible)
    costs = np.where(eligible, costs, np.inf)
    # The fewest arrivals often fit two places exactly; the nearer is the likelier.
    remoteness = length((positions - layout.centre).swapaxes(0, 1))
    best = np.where(costs <= costs.min(axis=0) + RESOLUTION**2, remoteness, np.inf).argmin(axis=0)
    chosen = _pick(positions, best)
    gaps = np.where(eligible, length((positions - chosen).swapaxes(0, 1)), -1)
    rivals = _pick(positions, gaps.argmax(axis=0))
    return Choice(chosen, _pick(converged, best), rivals)


def _pick(values: Array, rows: Array) -> Array:
    """For each event, one row of a field of `Candidates`."""
    return values[rows, ..., np.arange(len(rows))].T
