"""Gates: capacity rows Σ y ≤ size·x, which allow nothing while one integer is zero.

That integer is the z of a first-stage row such as x ≤ most·z, or else x itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_smc.presolve.blocks import pattern
from pyomo_smc.presolve.reformulations import with_first_stage_rows
from pyomo_smc.problem import Array, EntryFunction, Problem, RandomEntries, Target

WORTHWHILE = 0.8
"""A capacity gets rows if one of them allows its y at most this share of what it does."""


class Packing(NamedTuple):
    """The entries of W, each row signed so that its entries are positive if they can be."""

    row: Array
    column: Array
    value: Array
    sign: Array
    is_ceiling: Array
    is_floor: Array
    """Whether the signed row limits its sum from above, and from below."""
    is_plain: Array
    """Whether it is a sum of nonnegative terms with known coefficients."""


@dataclass(frozen=True, eq=False)
class Rooms:
    """What one unit of its integer allows each of some y, given the random entries."""

    factors: Array
    sources: Array
    """The entry that each factor multiplies, or -1 where the size is known."""

    def __call__(self, entries: Array) -> Array:
        if (self.sources < 0).all():
            return self.factors
        sizes = np.where(self.sources < 0, 1.0, entries.take(self.sources, axis=1))
        return np.maximum(self.factors * sizes, 0.0)


class Gates:
    """Each y's tightest gate."""

    def __init__(self, problem: Problem) -> None:
        T, random, count = pattern(problem, Target.T), problem.random, len(problem.h)
        self.rows = rows = _packing(problem)
        self.uses_x = np.bincount(T.row, minlength=count)
        gate_x, size_entry = np.zeros(count, int), np.full(count, -1)
        gate_x[T.row] = T.col
        size_entry[random.row[random.of(Target.T)]] = random.of(Target.T)
        opener, most = _openers(problem)
        is_gate = (self.uses_x == 1) & rows.is_plain & rows.is_ceiling & (problem.h == 0)
        is_gate[random.row[random.of(Target.h)]] = False
        is_gate &= opener[gate_x] >= 0
        factor = (-rows.sign * most[gate_x])[rows.row] / rows.value
        size = np.asarray(problem.T.sum(axis=1)).ravel()
        room = np.where(is_gate[rows.row], np.maximum(factor * size[rows.row], 0.0), np.inf)
        tightest = least_by_column(room, rows.column, len(problem.q))
        self.row = rows.row[tightest]
        self.x = opener[gate_x[self.row]]
        self.room = np.where(
            rows.column[tightest] == np.arange(len(problem.q)), room[tightest], np.inf
        )
        """What one unit of x allows at the mean outcome. Infinite for a y that has no gate."""
        self._sources = size_entry[self.row]
        self._factors = np.where(self._sources < 0, self.room, factor[tightest])

    def rooms(self, ys: Array) -> Rooms:
        return Rooms(self._factors[ys], self._sources[ys])


def with_gated_rows(
    problem: Problem, gates: Gates, ys: Array, limits: Array, varies: Array, values: EntryFunction
) -> Problem:
    """With y ≤ limit·x for these y. `values` ends with −limit for each that `varies`."""
    random, xs, new = problem.random, gates.x[ys], np.arange(len(ys))
    picks = sparse.csr_array((np.ones(len(ys)), (new, ys)), (len(ys), len(problem.q)))
    # The mean of a random size is no limit on a y whose own limit is known.
    is_capped = varies | (gates.rooms(ys).sources < 0)
    limits = np.where(is_capped, np.minimum(limits, gates.room[ys]), limits)
    links = sparse.csr_array((-limits, (new, xs)), (len(ys), len(problem.c)))
    names = _limit_names(problem, xs, problem.y_names, ys)
    return replace(
        problem,
        W=sparse.vstack([problem.W, picks], format="csr"),
        T=sparse.vstack([problem.T, links], format="csr"),
        h=np.append(problem.h, np.zeros(len(ys))),
        second_senses=np.append(problem.second_senses, np.full(len(ys), "<=")),
        second_rows=(*problem.second_rows, *names),
        random=RandomEntries(
            np.append(random.target, np.full(varies.sum(), Target.T)),
            np.append(random.row, len(problem.h) + new[varies]),
            np.append(random.column, xs[varies]),
            values,
        ),
    )


def least_by_column(numbers: Array, column: Array, count: int) -> Array:
    """For each column, the position of its least number."""
    order = np.lexsort((numbers, column))
    met, first = np.unique(column[order], return_index=True)
    positions = np.zeros(count, int)
    positions[met] = order[first]
    return positions


def with_opening_rows(problem: Problem) -> Problem:
    """With x ≤ upper·z wherever a first-stage row Σ x ≤ most·z would let a fraction of z do."""
    xs, zs, most = _first_stage_gates(problem)
    is_loose = problem.x_upper[xs] < WORTHWHILE * most
    if not is_loose.any():
        return problem
    xs, zs = np.unique([xs[is_loose], zs[is_loose]], axis=1)
    entries = np.append(np.ones(len(xs)), -problem.x_upper[xs])
    places = np.tile(np.arange(len(xs)), 2), np.append(xs, zs)
    names = _limit_names(problem, zs, problem.x_names, xs)
    A = sparse.csr_array((entries, places), (len(xs), len(problem.c)))
    return with_first_stage_rows(problem, names, A, "<=", np.zeros(len(xs)))


def _limit_names(problem: Problem, openers: Array, names: Sequence[str], held: Array) -> list[str]:
    return [
        f"the limit that {problem.x_names[i]} puts on {names[j]}"
        for i, j in zip(openers, held, strict=True)
    ]


def _first_stage_gates(problem: Problem) -> tuple[Array, Array, Array]:
    """Each x, integer z and number for which one first-stage row says 0 ≤ x ≤ most·z."""
    A, rows, found = problem.A.tocoo(), len(problem.b), []
    for sign, wrong_sense in (1.0, ">="), (-1.0, "<="):
        value = sign * A.data
        opens = (value < 0) & problem.integer[A.col]
        is_odd = ((value < 0) & ~opens) | (problem.x_lower[A.col] < 0)
        is_gate = (problem.first_senses != wrong_sense) & (problem.b == 0)
        is_gate &= (np.bincount(A.row, opens, rows) == 1) & (np.bincount(A.row, is_odd, rows) == 0)
        z, size = (np.bincount(A.row, opens * each, rows) for each in (A.col, -value))
        at = np.flatnonzero(is_gate[A.row] & (value > 0))
        found.append((A.col[at], z[A.row[at]].astype(int), size[A.row[at]] / value[at]))
    xs, zs, most = map(np.concatenate, zip(*found, strict=True))
    return xs, zs, most


def _openers(problem: Problem) -> tuple[Array, Array]:
    """For each x, an integer z and a number such that 0 ≤ x ≤ most·z. Without one, z is -1."""
    count, is_binary = len(problem.c), problem.integer & (problem.x_upper <= 1)
    opener = np.where(problem.integer & (problem.x_lower >= 0), np.arange(count), -1)
    most = np.full(count, np.inf)
    for x, z, reach in zip(*_first_stage_gates(problem), strict=True):
        if not is_binary[x] and problem.integer[x] < reach < most[x]:
            opener[x], most[x] = z, reach
    return opener, np.where(most < np.inf, most, 1.0)


def _packing(problem: Problem) -> Packing:
    W, count = pattern(problem, Target.W), len(problem.h)
    sign = np.where(np.bincount(W.row, W.data, count) < 0, -1.0, 1.0)
    value = sign[W.row] * W.data
    may_be_negative = problem.y_lower < 0
    may_be_negative[problem.random.column[problem.random.of(Target.y_lower)]] = True
    is_plain = np.bincount(W.row, (value <= 0) | may_be_negative[W.col], count) == 0
    is_equality = problem.second_senses == "=="
    is_ceiling = (problem.second_senses == "<=") == (sign > 0)
    # A random entry is stored as zero. Its row is not plain, and its sign is unknown.
    value[value == 0] = np.nan
    return Packing(
        W.row, W.col, value, sign, is_ceiling | is_equality, ~is_ceiling | is_equality, is_plain
    )
