"""A quasi-Newton estimate of the expected cost's curvature, which outlives any one sample."""

from __future__ import annotations

import numpy as np

from pyomo_smc.problem import Array

_LEAST_SIZE = 0.25
"""A column counts as at least this share of the mean column's size."""
_DAMPING = 0.2
"""Powell's: one update lowers the curvature along its move to this share at most."""
_FIRST_MOVE, _UNMOVED = 0.1, 1e-6
_MEMORY = 0.8
"""At each step, the weight of a block's earlier secants falls by this factor."""


def column_sizes(x: Array, units: Array) -> Array:
    sizes = np.abs(x / units)
    return np.maximum(sizes, _LEAST_SIZE * sizes.mean() or 1.0) * units


class Curvature:
    """BFGS, from a first guess that each column bends over a range in proportion to its size."""

    def __init__(self) -> None:
        self._matrix: Array | None = None
        self._is_scaled = False

    def matrix(self, x: Array, units: Array, gradient: Array, decrease: float) -> Array:
        """The estimate. The first one makes a step from x predict about this decrease."""
        if self._matrix is None:
            sizes = column_sizes(x, units) * units
            self._matrix = np.diag((gradient**2 @ sizes / decrease or 1.0) / sizes)
        return self._matrix

    def learn(self, move: Array, turn: Array) -> None:
        """The gradient changed by `turn` over `move`."""
        if self._matrix is None or not (bend := float(move @ turn)) > 0:
            return
        if not self._is_scaled:
            self._matrix *= turn**2 @ (1 / self._matrix.diagonal()) / bend
            self._is_scaled = True
        expected = self._matrix @ move
        known = float(move @ expected)
        if bend < _DAMPING * known:
            share = (1 - _DAMPING) * known / (known - bend)
            turn, bend = share * turn + (1 - share) * expected, _DAMPING * known
        self._matrix += np.outer(turn, turn / bend) - np.outer(expected, expected / known)


class BlockCurvature:
    """A diagonal metric with one secant for each group of columns, as independent blocks need.

    Within a group, each column bends over a range in proportion to its size.
    """

    def __init__(self, groups: Array) -> None:
        self._groups = groups
        self._diagonal: Array | None = None
        self._travelled = np.zeros(groups.max(initial=0) + 1)

    def matrix(self, x: Array, units: Array, gradient: Array, decrease: float) -> Array:
        """The diagonal. The first one moves each column by a share of its size."""
        if self._diagonal is None:
            sizes = column_sizes(x, units)
            pulls = np.abs(gradient) * sizes
            self._diagonal = np.maximum(pulls, pulls.mean() or 1.0) / (_FIRST_MOVE * sizes**2)
        return self._diagonal

    def learn(self, move: Array, turn: Array) -> None:
        if self._diagonal is None:
            return
        bend, known = (
            np.bincount(self._groups, move * each) for each in (turn, self._diagonal * move)
        )
        ratios = np.divide(
            bend, known, out=np.ones(len(known)), where=known > _UNMOVED * known.mean()
        )
        # A move between two kinks sees no bend, so each secant counts by the length of its move.
        lengths = np.sqrt(np.bincount(self._groups, move**2))
        self._travelled = _MEMORY * self._travelled + lengths
        weights = np.divide(lengths, self._travelled, out=0 * lengths, where=lengths > 0)
        ratios = 1 + weights * (ratios - 1)
        self._diagonal = self._diagonal * ratios.clip(_DAMPING, 1 / _DAMPING**2)[self._groups]
