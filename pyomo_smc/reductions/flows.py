"""Implied rows for network design: no arc need carry more of a commodity than there is of it.

In a network whose arcs cost nothing or more, flow around a cycle can be given up. So an arc with
the capacity Σ y ≤ size·x also has y ≤ supply·x wherever x is an integer: the strong formulation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_smc.presolve.blocks import components, pattern
from pyomo_smc.presolve.units import typical_entries
from pyomo_smc.problem import Array, EntryFunction, Problem, Slopes, Target
from pyomo_smc.reductions.gates import WORTHWHILE, Gates, Rooms, with_gated_rows


def with_flow_rows(problem: Problem) -> Problem:
    if not problem.integer.any() or not problem.W.nnz or problem.integer_recourse:
        return problem
    gates, W, random = Gates(problem), pattern(problem, Target.W), problem.random
    rows, columns = W.shape
    has_x = np.isin(np.arange(rows), pattern(problem, Target.T).row)
    is_node = (problem.second_senses == "==") & ~has_x
    at_node = is_node[W.row]
    count, labels = components(
        sparse.coo_array((W.data[at_node], (W.row[at_node], W.col[at_node])), W.shape)
    )
    node_network, arc_network = np.split(labels, [rows])

    # An arc leaves one node and enters one, and any other row only limits it.
    is_limited = (gates.rows.is_plain & gates.rows.is_ceiling & ~gates.rows.is_floor)[W.row]
    is_odd = np.bincount(W.col, np.where(at_node, np.abs(W.data) != 1, ~is_limited), columns) > 0
    is_odd |= np.bincount(W.col, at_node, columns) != 2
    is_odd |= _cannot_be_oriented(W.row[at_node], W.col[at_node], W.data[at_node], W.shape)
    is_odd |= (problem.q < 0) | (problem.y_lower != 0)
    is_odd[random.column[np.isin(random.target, (Target.q, Target.y_lower))]] = True
    is_network = np.bincount(arc_network, is_odd, count) == 0

    of_h = random.of(Target.h)[is_node[random.row[random.of(Target.h)]]]
    fixed = np.abs(problem.h) * is_node
    fixed[random.row[of_h]] = 0.0
    sums = sparse.csr_array(
        (np.full(len(of_h), 0.5), (node_network[random.row[of_h]], of_h)), (count, len(random))
    )
    constants = np.bincount(node_network, fixed / 2, count)
    supplies = (sums @ np.abs(typical_entries(problem)) + constants)[arc_network]
    is_tighter = np.isfinite(gates.room) & (supplies < WORTHWHILE * gates.room)
    ys = np.flatnonzero(is_network[arc_network] & is_tighter)
    if not len(ys):
        return problem
    varies = np.diff(sums.indptr)[arc_network[ys]] > 0
    networks = arc_network[ys[varies]]
    values = _WithSupplies(
        random.values, sums[networks], constants[networks], gates.rooms(ys[varies])
    )
    return with_gated_rows(problem, gates, ys, supplies[ys], varies, values)


def _cannot_be_oriented(row: Array, column: Array, entry: Array, shape: tuple[int, int]) -> Array:
    """For each column, whether no choice of the rows' signs gives all its like a + and a −.

    Each row and column gets a twin of the opposite sign. There is a choice if no path joins twins.
    """
    rows, columns = shape
    order = np.argsort(column, kind="stable")
    is_second = np.zeros(len(column), bool)
    is_second[order[1:]] = np.diff(column[order]) == 0
    flips = (entry < 0) ^ is_second
    places = (
        np.append(row, row + rows),
        np.append(column + columns * flips, column + columns * ~flips),
    )
    labels = components(sparse.coo_array((np.ones(2 * len(row)), places), (2 * rows, 2 * columns)))[
        1
    ]
    return np.equal(*labels[2 * rows :].reshape(2, columns))


@dataclass(frozen=True, eq=False)
class _WithSupplies:
    """An `EntryFunction`: the given entries, then T's. A supply is half of Σ |h| over its nodes."""

    given: EntryFunction
    sums: sparse.csr_array
    constants: Array
    rooms: Rooms

    def __call__(self, outcomes: Array) -> Array:
        entries = self.given(outcomes)
        supplies = (self.sums @ np.abs(entries).T).T + self.constants
        return np.hstack([entries, -np.minimum(supplies, self.rooms(entries))])

    @property
    def is_affine(self) -> bool:
        return False

    def slopes(self, centre: Array, spreads: Array) -> Slopes:
        typical, pattern = self.given.slopes(centre, spreads)
        signs = sparse.diags_array(-np.sign(self.given(centre[None])[0]))
        return Slopes(
            sparse.vstack([typical, self.sums @ signs @ typical], format="csr"),
            sparse.vstack([pattern, self.sums @ pattern], format="csr"),
        )
