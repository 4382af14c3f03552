"""Rows that change no integer decision's cost, but tighten the relaxation.

A site's capacity row, Σ y ≤ size·x, lets a tenth of a site serve all of a small demand. Yet no y
need exceed its own demand d, so y ≤ d⁺·x holds wherever x is an integer.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_smc.presolve.units import typical_entries
from pyomo_smc.problem import Array, EntryFunction, Problem, Slopes, Target
from pyomo_smc.reductions.gates import (
    WORTHWHILE,
    Gates,
    Packing,
    Rooms,
    least_by_column,
    with_gated_rows,
)


def with_implied_rows(problem: Problem) -> Problem:
    """The same decisions, and for the integer ones the same costs."""
    if not problem.integer.any() or not problem.W.nnz:
        return problem
    gates, random = Gates(problem), problem.random
    rows, h_entry = gates.rows, np.full(len(problem.h), -1)
    h_entry[random.row[random.of(Target.h)]] = random.of(Target.h)
    h = problem.h.astype(float)
    h[h_entry >= 0] = typical_entries(problem)[h_entry[h_entry >= 0]]
    is_demand = (gates.uses_x == 0) & rows.is_plain
    limits = is_demand[rows.row] & (rows.is_ceiling[rows.row] | _only_serves(problem, rows))
    most = np.where(limits, np.maximum((rows.sign * h)[rows.row], 0.0) / rows.value, np.inf)
    rounds_up = (problem.y_integer > 0)[rows.column] & ~rows.is_ceiling[rows.row]
    most = np.where(rounds_up, np.ceil(most), most)
    demand = least_by_column(most, rows.column, len(problem.q))
    ys = np.flatnonzero(np.isfinite(gates.room) & np.isfinite(most[demand]))
    is_tighter = most[demand[ys]] < WORTHWHILE * gates.room[ys]
    ys = ys[np.isin(gates.row[ys], gates.row[ys[is_tighter]])]
    if not len(ys):
        return problem
    sources = rows.row[demand[ys]]
    factors, varies = rows.sign[sources] / rows.value[demand[ys]], h_entry[sources] >= 0
    values = _WithLimits(
        random.values,
        h_entry[sources[varies]],
        factors[varies],
        rounds_up[demand[ys[varies]]],
        gates.rooms(ys[varies]),
    )
    return with_gated_rows(problem, gates, ys, most[demand[ys]], varies, values)


@dataclass(frozen=True, eq=False)
class _WithLimits:
    """An `EntryFunction`: the given entries, then T's in the rows whose demand is random."""

    given: EntryFunction
    sources: Array
    factors: Array
    rounds_up: Array
    """For an integer y that covers its demand, and may have to exceed it."""
    rooms: Rooms
    """The capacity, which stays the limit where an outcome is larger or means "no limit"."""

    def __call__(self, outcomes: Array) -> Array:
        entries = self.given(outcomes)
        limits = entries.take(self.sources, axis=1) * -self.factors
        np.floor(limits, out=limits, where=self.rounds_up)
        return np.hstack([entries, np.clip(limits, -self.rooms(entries), 0.0, out=limits)])

    @property
    def is_affine(self) -> bool:
        """The limits are clipped. Yet at the mean outcome they are implied as at any other, so
        the mean-value problem bounds the integer optimum whenever it did without them."""
        return self.given.is_affine

    def slopes(self, centre: Array, spreads: Array) -> Slopes:
        typical, pattern = self.given.slopes(centre, spreads)
        scaled = sparse.diags_array(-self.factors) @ typical[self.sources]
        return Slopes(
            sparse.vstack([typical, scaled], format="csr"),
            sparse.vstack([pattern, pattern[self.sources]], format="csr"),
        )


def _only_serves(problem: Problem, rows: Packing) -> Array:
    """For each entry, whether its row is the only reason for its y to be positive.

    What such a y has beyond that row's demand can be given up at no loss.
    """
    may_fall = np.where(rows.value > 0, ~rows.is_floor[rows.row], ~rows.is_ceiling[rows.row])
    needs = ~may_fall | np.isnan(rows.value)
    is_cost = (problem.q >= 0) & (problem.y_lower == 0)
    is_cost[problem.random.column[problem.random.of(Target.q)]] = False
    reasons = np.bincount(rows.column, needs, len(problem.q))
    return needs & (is_cost & (reasons == 1))[rows.column]
