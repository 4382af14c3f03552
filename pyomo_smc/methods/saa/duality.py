"""The lower bound that multipliers prove, worked out in the model's own units.

Weak duality holds for any multipliers, so nothing here trusts the LP solver that proposed them or
the frame that it worked in. Poor multipliers give a poor bound, never a false one (Neumaier and
Shcherbina).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_smc.limits import Status, Stop
from pyomo_smc.oracle import Coupling, CutOracle, Cuts, Parts
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.units import Frame
from pyomo_smc.problem import Array

_CANCELLED = 1e-8
"""A reduced cost under this share of its own terms, or of the frame's unit, stands for zero."""
_LEAST_MAGNITUDE = 1e-3
"""In ordinary costs: the scale of rounding where the best cost is zero."""
_CONTRADICTION = 1e-7
"""A bound above a known cost by this share of its terms is no rounding: some cut is false."""


class Pass(NamedTuple):
    """The cuts found at one decision, weighted so that their values add up to a mean.

    A pass that was cut short has values of minus infinity in the chunks that it left out.
    """

    x: Array
    cuts: Cuts
    coupling: Coupling | None = None

    def value(self, parts: Parts) -> float:
        """Infinite, as an upper bound, if the pass was cut short."""
        total = float(parts.c @ self.x + self.cuts.values.sum())
        return math.inf if total == -math.inf else total

    def gradient(self, parts: Parts) -> Array:
        return parts.c + np.bincount(parts.slot_column, self.cuts.slopes.sum(axis=0), len(self.x))

    def magnitude(self, oracle: CutOracle) -> float:
        """The size of the terms of the cost."""
        terms = np.abs(oracle.parts.c) @ np.abs(self.x) + np.abs(self.cuts.values).sum()
        return float(terms + _LEAST_MAGNITUDE * oracle.cost_unit)


class Multipliers(NamedTuple):
    """Weights on some optimality cuts, and the duals of the region's rows."""

    passes: Array
    groups: Array
    """With `passes`, which cut each weight belongs to. A *group* is one part of one chunk."""
    weights: Array
    rows: Array
    """The cost's derivative by each row's limit."""


class DualBound(NamedTuple):
    value: float
    reduced_costs: Array
    """The cost's derivative by the bound at which each column rests."""


def checked_gap(upper: float, lower: float, magnitude: float) -> float:
    """upper − lower. Raises `Stop` if they cross by more than rounding."""
    if upper - lower < -_CONTRADICTION * magnitude:
        raise Stop(Status.STALLED, f"The lower bound is {lower - upper:.3g} above a known cost.")
    return upper - lower


def dual_bound(
    multipliers: Multipliers,
    passes: Sequence[Pass],
    parts: Parts,
    region: Polyhedron,
    x: Array,
    frame: Frame,
) -> DualBound:
    """No point of `region` costs less. Sums are taken from x, which should be near the minimum."""
    cut = _aggregate_cut(multipliers, passes, parts, x)
    return linear_bound(*cut, multipliers.rows, region, x, frame)


def linear_bound(
    value: float,
    slope: Array,
    terms: Array,
    duals: Array,
    region: Polyhedron,
    x: Array,
    frame: Frame,
) -> DualBound:
    """The same for a linear cost with this value at x. `terms` is the size of the slope's terms."""
    limits = np.where(duals > 0, region.row_lower, region.row_upper)
    binding = np.isfinite(limits)
    duals, limits = np.where(binding, duals, 0.0), np.where(binding, limits, 0.0)
    if duals.any():
        value += float(duals @ (limits - region.A @ x))
        slope, terms = slope - duals @ region.A, terms + np.abs(duals) @ abs(region.A)
    moves = np.where(slope > 0, region.lower, region.upper) - x
    # Rounding alone would make the bound infinite wherever a basic column has no bound.
    cancelled = np.abs(slope) <= _CANCELLED * (terms + frame.cost_unit / frame.units)
    if np.isinf(moves[~cancelled]).any():
        moves = np.where(np.isinf(moves), np.where(slope > 0, *region.implied_bounds()) - x, moves)
    reach = np.maximum(np.abs(x), frame.units)
    return DualBound(
        value + float(slope @ np.where(cancelled, moves.clip(-reach, reach), moves)), slope
    )


def _aggregate_cut(
    multipliers: Multipliers, passes: Sequence[Pass], parts: Parts, x: Array
) -> tuple[float, Array, Array]:
    """c·x plus a convex combination of each group's cuts: its value, slope and slope's terms."""
    if not parts.size:
        return float(parts.c @ x), parts.c, np.abs(parts.c)
    shape = passes[0].cuts.values.shape
    weights = np.maximum(multipliers.weights, 0.0)
    totals = np.bincount(multipliers.groups, weights, minlength=math.prod(shape))
    if not totals.all():
        return -math.inf, np.zeros(len(x)), np.zeros(len(x))
    used, position = np.unique(multipliers.passes, return_inverse=True)
    shares = np.zeros((len(used), len(totals)))
    np.add.at(shares, (position, multipliers.groups), weights / totals[multipliers.groups])
    shares = shares.reshape(len(used), *shape)
    anchors, cuts, _ = zip(*(passes[k] for k in used), strict=True)
    values, own_slopes = (np.array(each) for each in zip(*cuts, strict=True))
    by_pass = np.einsum("kcs,kcs->ks", shares[:, :, parts.slot_part], own_slopes)
    value = float(parts.c @ x + shares[shares > 0] @ values[shares > 0])
    value += float(np.sum(by_pass * (x - np.array(anchors))[:, parts.slot_column]))
    slopes, terms = by_pass.sum(axis=0), np.abs(by_pass).sum(axis=0)
    by_column = (np.bincount(parts.slot_column, each, len(x)) for each in (slopes, terms))
    return value, parts.c + next(by_column), np.abs(parts.c) + next(by_column)
