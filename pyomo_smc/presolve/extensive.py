"""The extensive form of some scenarios, as arrays in the model's own units."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.blocks import pattern
from pyomo_smc.presolve.units import Frame, Units
from pyomo_smc.problem import NO_LIMIT, Array, Problem, Target, row_bounds
from pyomo_smc.risk import CVaR


@dataclass(frozen=True, eq=False)
class SampleProgram:
    """Minimise constant + cost·z over `region`.

    z is the decision, then each scenario's y in turn, then any columns that were added. The rows
    are those of the decision's region, then each scenario's in turn, then any that were added.
    """

    cost: Array
    constant: float
    region: Polyhedron
    integer: Array
    frame: Frame
    """Units in which LP tolerances suit it."""
    recourse: sparse.csr_array
    recourse_constants: Array
    """With `recourse`, each scenario's cost beyond c·x, as a function of z."""
    is_relaxed: bool
    """True if some penalty was lowered or some limit dropped."""

    def with_columns(self, cost: Array, lower: Array, upper: Array, units: Array) -> SampleProgram:
        """The program with continuous columns at its end, which no row uses yet."""

        def widened(matrix: sparse.csr_array) -> sparse.csr_array:
            shape = matrix.shape[0], matrix.shape[1] + len(cost)
            return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)

        region, units = self.region, np.append(self.frame.units, units)
        lower, upper = np.append(region.lower, lower), np.append(region.upper, upper)
        return replace(
            self,
            cost=np.append(self.cost, cost),
            region=replace(region, A=widened(region.A), lower=lower, upper=upper),
            integer=np.append(self.integer, np.zeros(len(cost), bool)),
            frame=Frame(np.zeros(len(units)), units, self.frame.cost_unit),
            recourse=widened(self.recourse),
        )


def sample_program(
    problem: Problem,
    units: Units,
    region: Polyhedron,
    entries: Array,
    weights: Array,
    ceiling: float = math.inf,
    factors: Array | None = None,
) -> SampleProgram:
    """c·x + Σ weight·recourse, for the scenarios with these random `entries`.

    `region` holds the decision; columns that it has beyond x are measured as costs. A finite
    `ceiling` gives a relaxation that is kinder to LP solvers: no penalty is over so many units
    of cost, and limits beyond its square are dropped. `factors` reweigh each scenario's costs:
    a column for each of y, and a last one for its random first-stage costs and constant.
    """
    count, extra = len(weights), len(region.lower) - len(problem.c)
    cost_unit = units.total_cost * 2.0 ** np.round(np.log2(weights.sum() / count))
    h, q, lower, upper, c = (
        scenario_vectors(problem, target, entries)
        for target in (Target.h, Target.q, Target.y_lower, Target.y_upper, Target.c)
    )
    constants = (entries[:, problem.random.of(Target.constant)] - problem.constant).sum(axis=1)
    if factors is not None:
        q, constants = q * factors[:, :-1], constants * factors[:, -1]
        c = problem.c + (c - problem.c) * factors[:, -1:]
    dearest = ceiling * cost_unit / units.y / np.maximum(weights, np.finfo(float).tiny)[:, None]
    is_penalty = (q > dearest) & (lower >= 0)
    row_lower, row_upper = row_bounds(problem.second_senses, h)
    is_relaxed = bool(is_penalty.any())
    for limits, unit, side in (
        *((row_lower, units.row, -1), (row_upper, units.row, 1)),
        *((lower, units.y, -1), (upper, units.y, 1)),
    ):
        is_distant = np.isfinite(limits) & (side * limits > ceiling**2 * unit)
        limits[is_distant] = side * np.inf
        is_relaxed |= bool(is_distant.any())

    width = len(region.lower) + q.size
    first = sparse.csr_array(
        (region.A.data, region.A.indices, region.A.indptr), (region.A.shape[0], width)
    )
    second = _stacked(problem, Target.T, entries, width, 0, 0)
    second += _stacked(problem, Target.W, entries, width, len(region.lower), q.shape[1])
    own = np.where(is_penalty, dearest, q).ravel(), np.arange(q.size)
    recourse = sparse.hstack(
        [
            sparse.csr_array(np.pad(c - problem.c, ((0, 0), (0, extra)))),
            sparse.csr_array((*own, q.shape[1] * np.arange(count + 1)), (count, q.size)),
        ],
        format="csr",
    )
    x_units = np.where(problem.integer, 1.0, units.x)
    y_units = np.where(problem.y_integer, 1.0, units.y)
    z_units = np.concatenate([x_units, np.full(extra, units.total_cost), np.tile(y_units, count)])
    return SampleProgram(
        cost=np.pad(problem.c, (0, width - len(problem.c))) + weights @ recourse,
        constant=float(weights @ constants),
        region=Polyhedron(
            sparse.vstack([first, second], format="csr"),
            np.append(region.row_lower, row_lower),
            np.append(region.row_upper, row_upper),
            np.append(region.lower, lower),
            np.append(region.upper, upper),
        ),
        integer=np.append(np.pad(problem.integer, (0, extra)), np.tile(problem.y_integer, count)),
        frame=Frame(np.zeros(width), z_units, cost_unit),
        recourse=recourse,
        recourse_constants=constants,
        is_relaxed=is_relaxed,
    )


def with_cvar(program: SampleProgram, c: Array, weights: Array, risk: CVaR) -> SampleProgram:
    """The risk measure in place of the mean. The column that follows x is its threshold."""
    count, threshold, width = len(weights), len(c), len(program.cost)
    total = program.recourse + sparse.csr_array(np.ones((count, 1))) @ sparse.csr_array(
        (c, np.arange(len(c)), [0, len(c)]), (1, width)
    )
    cost = (1 - risk.weight) * (weights @ total)
    cost[threshold] = risk.weight * weights.sum()
    program = replace(program, cost=cost, constant=(1 - risk.weight) * program.constant)
    program = program.with_columns(
        risk.weight / (1 - risk.level) * weights,
        np.zeros(count),
        np.full(count, np.inf),
        np.full(count, program.frame.units[threshold]),
    )
    places = np.arange(count), np.full(count, threshold)
    beyond = total - sparse.csr_array((np.ones(count), places), total.shape)
    rows = sparse.hstack([beyond, -sparse.eye_array(count)], format="csr")
    return replace(program, region=program.region.with_rows(rows, -program.recourse_constants))


def scenario_vectors(problem: Problem, target: Target, entries: Array) -> Array:
    """h, q, c or a bound of y, with a row for each scenario."""
    random, at = problem.random, problem.random.of(target)
    vectors = np.tile(getattr(problem, target.name).astype(float), (len(entries), 1))
    vectors[:, (random.row if target is Target.h else random.column)[at]] = entries[:, at]
    return np.where(np.abs(vectors) < NO_LIMIT, vectors, np.copysign(np.inf, vectors))


class RandomMatrix:
    """T or W in each scenario: a fixed part, and the random entries."""

    def __init__(self, problem: Problem, target: Target, entries: Array) -> None:
        at = problem.random.of(target)
        self._fixed, self._values = pattern(problem, target).tocsr(), entries[:, at]
        self._rows, self._columns = problem.random.row[at], problem.random.column[at]

    def absolute(self) -> RandomMatrix:
        other = copy.copy(self)
        other._fixed, other._values = abs(self._fixed), np.abs(self._values)
        return other

    def times(self, vectors: Array) -> Array:
        return self._product(self._fixed, self._rows, self._columns, vectors)

    def transposed_times(self, vectors: Array) -> Array:
        return self._product(self._fixed.T, self._columns, self._rows, vectors)

    def _product(self, fixed: sparse.sparray, rows: Array, columns: Array, vectors: Array) -> Array:
        product, count = fixed @ vectors.T, len(rows)
        if count:
            sums = sparse.csr_array(
                (np.ones(count), (rows, np.arange(count))), (len(product), count)
            )
            product += sums @ (self._values * vectors[:, columns]).T
        return product.T


def _stacked(
    problem: Problem, target: Target, entries: Array, width: int, first_column: int, stride: int
) -> sparse.csr_array:
    """Each scenario's T or W below the last one's, and `stride` columns to the right of it."""
    matrix, at = pattern(problem, target), problem.random.of(target)
    scenario = np.arange(len(entries))[:, None]
    values = np.tile(matrix.data, (len(entries), 1))
    values[:, matrix.nnz - len(at) :] = entries[:, at]
    rows = matrix.row + matrix.shape[0] * scenario
    columns = first_column + matrix.col + stride * scenario
    shape = len(entries) * matrix.shape[0], width
    return sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)
