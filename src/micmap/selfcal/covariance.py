"""Covariances that do not depend on the choice of frame."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from micmap.estimation.linalg import inverse_root
from micmap.records import Array
from micmap.selfcal.bundle import constraint_misfits, eliminate_events, gradients
from micmap.selfcal.model import Problem, State

LEAST_INFORMATION = 1e-12  # Of an arrival's; what the data leave open gets a huge, finite variance.


def rigid_moves(points: Array, planar: bool) -> Array:
    """`(points, 3, freedoms)`: how small shifts and turns move each point."""
    shifts = np.broadcast_to(np.eye(3), (len(points), 3, 3))
    turns = np.cross(np.eye(3), points[:, None]).swapaxes(1, 2)
    moves = np.concatenate([shifts, turns], axis=2)
    return moves[..., [0, 1, 5]] if planar else moves


def rigid_part(points: Array, factor: Array, planar: bool) -> Array:
    """The `rigid_moves` that best explain each column of a `(points, 3, columns)` factor."""
    moves = rigid_moves(points, planar).reshape(3 * len(points), -1)
    return np.linalg.pinv(moves, rcond=1e-9) @ factor.reshape(len(moves), -1)


class Linearised:
    """The covariance of a fit whose arrivals have the given weights, per unit of noise variance."""

    def __init__(self, problem: Problem, state: State, weights: Array) -> None:
        self.problem, self.state, self.count = problem, state, problem.shape[1]
        self.weights, self.own_variance = weights, 1.0
        batch = state.take(None)
        slopes = gradients(problem, batch)
        ridge = np.full((1, 4), LEAST_INFORMATION)
        reduced = eliminate_events(slopes, weights[None], ridge)
        # By event: the gradients of the microphones' unknowns, and of its own.
        self.theirs = slopes[0].transpose(2, 0, 1).copy()
        signs = np.array([-1.0, -1.0, -1.0, 1.0])
        self.own = self.theirs[:, :4] * signs[:, None]
        self.root = np.multiply(reduced.root[:, :, 0].transpose(2, 0, 1), signs, order="C")
        self.coupling = reduced.coupling[0].reshape(-1, 4, problem.shape[0]).T.copy()

        information = reduced.matrix[0]
        if problem.live_constraints:
            jacobian = constraint_misfits(problem, batch)[1][0]
            information += jacobian.T @ jacobian
        # Pinning the moves that change nothing makes the matrix invertible, and moves no result.
        idle = self._idle_moves()
        information[: len(idle), : len(idle)] += idle @ idle.T
        root = inverse_root(problem.restricted(information), LEAST_INFORMATION)
        self.factor = problem.free_map @ root

    def with_errors(self, factor: Array, own_variance: float) -> Linearised:
        """With this factor of the shared unknowns, and this noise variance in each event's own."""
        other = copy.copy(self)
        other.factor, other.own_variance = factor, own_variance
        return other

    @cached_property
    def _moves(self) -> Array:
        """`(3, microphones, freedoms)`."""
        moves = rigid_moves(self.state.mics, self.problem.planar)
        return (moves * self.problem.live_mics[:, None, None]).swapaxes(0, 1)

    def _idle_moves(self) -> Array:
        moves = self._moves.reshape(3 * self.count, -1)
        anchored = self._moves[:, self.problem.live_constraints.anchored].reshape(
            -1, moves.shape[1]
        )
        values, vectors = np.linalg.eigh(anchored.T @ anchored)
        return np.linalg.qr(moves @ vectors[:, values <= 1e-9 * values.max()])[0]

    def _rescaled(self, points: Array) -> Array:
        """How the fitted speed of sound moves points that stand still in travel time."""
        return points[..., None] * self.factor[-1] / -self.state.speed_scale

    @property
    def _unaligned(self) -> Array:
        """`(3, microphones, columns)`."""
        factor = self.factor[: 3 * self.count].reshape(3, self.count, -1)
        return factor + self._rescaled(self.state.mics.T * self.problem.live_mics)

    @property
    def _alignment(self) -> Array:
        live, factor = self.problem.live_mics, self._unaligned.swapaxes(0, 1)
        return rigid_part(self.state.mics[live], factor[live], self.problem.planar)

    def mic_factor(self, aligned: bool = True) -> Array:
        """`(microphones, 3, columns)`, whose products are the covariances."""
        return (self._unaligned - aligned * self._moves @ self._alignment).swapaxes(0, 1)

    def mic_covariances(self, aligned: bool = True) -> Array:
        factor = self.mic_factor(aligned)
        return factor @ factor.swapaxes(1, 2)

    def mic_std(self, aligned: bool = True) -> Array:
        """NaN for those without a position."""
        std = np.linalg.norm(self.mic_factor(aligned), axis=(1, 2))
        return np.where(self.problem.live_mics, std, np.nan)

    def source_covariances(self) -> Array:
        """In the frame that aligns the microphones best."""
        own = self.root.swapaxes(1, 2)[:, :3]
        shared = -own @ self.coupling @ self.factor[:-1] + self._rescaled(self.state.sources)
        shared -= rigid_moves(self.state.sources, self.problem.planar) @ self._alignment
        return self.own_variance * own @ own.swapaxes(1, 2) + shared @ shared.swapaxes(1, 2)

    def clock_factor(self, term: int) -> Array:
        """`(microphones, columns)` for one smooth clock term."""
        if term > self.problem.degree:
            return np.zeros((self.count, self.factor.shape[1]))
        return self.factor[(3 + term) * self.count : (4 + term) * self.count]

    def speed_scale_variance(self) -> float:
        return float(self.factor[-1] @ self.factor[-1])

    @cached_property
    def whitened(self) -> Array:
        """`(events, 4, microphones)`: each event's own gradients, made orthonormal."""
        return self.root @ self.own

    @cached_property
    def event_variances(self) -> Array:
        """The variance of each fitted arrival, were the microphones and clocks known."""
        return (self.whitened**2).sum(axis=1)

    def event_leverages(self, events: Array) -> Array:
        """For the events of a mask, and else 0: the largest share that each has in deciding any
        combination of the shared unknowns."""
        factor, leverages = self.factor[:-1], np.zeros(len(events))
        by_mic = factor.reshape(-1, self.count, factor.shape[1])
        for k in np.flatnonzero(events):
            slopes = np.einsum("wm,wmk->mk", self.theirs[k], by_mic)
            slopes -= self.whitened[k].T @ (self.coupling[k] @ factor)
            slopes *= np.sqrt(self.weights[k])[:, None]
            leverages[k] = np.linalg.eigvalsh(slopes @ slopes.T)[-1]
        return leverages

    def residual_products(self, errors: Array, other: Array) -> tuple[Array, Array]:
        """Of the residuals that each of a batch of errors would leave: the weighted sum of their
        squares, and of their products with those of `other`."""
        both = np.concatenate([errors, other[None]])
        pulls, flat = self.weights * both, (len(both), -1)
        own = (self.whitened @ pulls.transpose(1, 2, 0)).reshape(-1, len(both)).T
        by_mic = pulls.transpose(2, 0, 1).copy() @ self.theirs.transpose(2, 0, 1).copy()
        shared = by_mic.transpose(1, 2, 0).reshape(flat)
        shared -= own @ self.coupling.reshape(own.shape[1], -1)
        absorbed = np.c_[own, shared @ self.factor[:-1]]
        squares = np.vecdot(pulls.reshape(flat), both.reshape(flat)) - np.vecdot(absorbed, absorbed)
        products = pulls.reshape(flat) @ other.ravel() - absorbed @ absorbed[-1]
        return squares[:-1], products[:-1]

    def fitted_variances(self) -> Array:
        """`(events, microphones)`: the variance of each fitted arrival."""
        events, width, count = self.theirs.shape
        factor = self.factor[:-1]
        by_mic = factor.reshape(width, count, -1).swapaxes(0, 1)
        whitened, through = self.whitened, self.coupling @ factor
        cross = (through @ factor.T).reshape(events, 4, width, count)
        by_event = (np.eye(4) + through @ through.swapaxes(1, 2)) @ whitened
        by_event -= 2 * np.einsum("nskm,nkm->nsm", cross, self.theirs)
        theirs = self.theirs.transpose(2, 0, 1)
        direct = (theirs @ (by_mic @ by_mic.swapaxes(1, 2)) * theirs).sum(axis=2).T
        return np.maximum((whitened * by_event).sum(axis=1) + direct, 0)
