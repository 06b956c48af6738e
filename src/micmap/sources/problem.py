"""From an arrival table in metres and seconds to the solvers' batch, and back to `Locations`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from micmap.records import Array, Arrivals, Locations
from micmap.sources.algebra import stacked
from micmap.sources.batch import Batch, in_chunks
from micmap.sources.checks import check_noise
from micmap.sources.doubts import unplaceable
from micmap.sources.frame import Frame
from micmap.sources.layout import Layout
from micmap.sources.search import Choice, escaped


@dataclass(frozen=True, eq=False)
class Problem:
    """`precisions` is `(microphones, events)`, and zero for each arrival that is not to be used.

    If the noise is given they are inverse variances in the solvers' units; else only ratios count.
    """

    table: Arrivals
    mics: Array
    speed_of_sound: float
    frame: Frame
    precisions: Array

    @classmethod
    def of(cls, table: Arrivals, mics: Array, speed: float, noise: ArrayLike | None) -> Problem:
        known = np.isfinite(mics.sum(axis=1))
        frame = Frame.around(mics[known])
        precisions = table.weights * known
        positive = precisions[precisions > 0]
        if (positive != 1).any():
            precisions /= np.median(positive)
        if noise is not None:
            precisions *= (frame.size / speed / check_noise(noise, precisions > 0)) ** 2
        return cls(table, mics, speed, frame, precisions.T.copy())

    @property
    def known_mics(self) -> Array:
        return np.isfinite(self.mics.sum(axis=1))

    @cached_property
    def _earliest(self) -> Array:
        return np.where(self.precisions > 0, self.table.times.T, np.inf).min(axis=0)

    @cached_property
    def _delays(self) -> Array:
        """Each event's own clock reading goes before any scaling, so hours cost no precision."""
        return np.ascontiguousarray(self.table.times.T - self._earliest)

    @cached_property
    def _everything(self) -> tuple[Batch, Layout]:
        mics = self.frame.mics(np.where(self.known_mics[:, None], self.mics, self.frame.origin))
        ranges = self._delays * (self.speed_of_sound / self.frame.size)
        batch = Batch.of(mics, ranges, self.precisions)
        return batch, Layout.of(batch)

    @cached_property
    def hopeless(self) -> dict[int, str]:
        """The rows that cannot be placed, each with its reason."""
        return unplaceable(*self._everything) if len(self.table.times) else {}

    @cached_property
    def rows(self) -> Array:
        """The other rows of the table, which are the events of `events`."""
        return np.delete(np.arange(len(self.table.times)), list(self.hopeless))

    @cached_property
    def events(self) -> tuple[Batch, Layout]:
        batch, layout = self._everything
        return (batch.take(self.rows), layout.take(self.rows)) if self.hopeless else (batch, layout)

    def keeping(self, arrivals: Array) -> Problem:
        """With only these arrivals of `events`."""
        precisions = self.precisions.copy()
        precisions[:, self.rows] *= arrivals
        return replace(self, precisions=precisions)

    def unsolved(self, method: str) -> Locations:
        """A result with no position yet."""
        shape, dims = self.table.times.shape, self.mics.shape[1]
        names, reasons = self.table.mic_names, [""] * shape[0]
        for row, reason in self.hopeless.items():
            reasons[row] = reason
        unknown = [name for name, known in zip(names, self.known_mics, strict=True) if not known]
        return Locations(
            method=method,
            speed_of_sound=self.speed_of_sound,
            positions=np.full((shape[0], dims), np.nan),
            covariances=np.full((shape[0], dims, dims), np.nan),
            emission_times=np.full(shape[0], np.nan),
            residuals=np.full(shape, np.nan),
            used=np.zeros(shape, bool),
            converged=np.zeros(shape[0], bool),
            reasons=reasons,
            mic_names=names,
            mic_positions=self.mics.copy(),
            warnings=[f"{name} has no position, so it was left out" for name in unknown],
        )

    def solved(
        self, method: str, choice: Choice, covariances: Array, doubts: dict[int, str]
    ) -> Locations:
        """The result, from the solution of `events`."""
        batch, placed = self.events[0], ~escaped(choice.positions)
        positions = np.where(placed, choice.positions, np.nan)
        seconds = self.frame.size / self.speed_of_sound

        def predict(events: slice) -> tuple[Array, Array]:
            part = batch.take(events)
            distances = part.distances(positions[:, events])
            emission = part.residuals(distances)[1]
            return seconds * (distances + emission), seconds * emission

        arrivals, emission = in_chunks(predict, batch)
        arrivals[~self.known_mics] = np.nan
        found, rows = self.unsolved(method), self.rows if self.hopeless else slice(None)
        found.positions[rows] = self.frame.outward(positions)
        found.covariances[rows] = (
            stacked(np.where(placed, covariances, np.nan)) * self.frame.size**2
        )
        found.emission_times[rows] = self._earliest[rows] + emission
        found.residuals[rows] = (self._delays[:, rows] - arrivals).T
        found.used[rows] = (batch.heard & placed).T
        found.converged[rows] = choice.converged & placed
        for event, reason in doubts.items():
            found.reasons[self.rows[event]] = reason
        return found
