"""Requirements over a list of scenarios, as one LP or MIP.

A binary for each chance constraint and scenario lets its rows fail there.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.backends.mip import MixedProgram, solve_program
from pyomo_smc.limits import Clock
from pyomo_smc.polyhedra import scaled_rows
from pyomo_smc.presolve.extensive import sample_program, with_cvar
from pyomo_smc.presolve.reformulations import first_stage_region, without_recourse
from pyomo_smc.presolve.units import units_of
from pyomo_smc.problem import Array, Problem
from pyomo_smc.risk import CVaR
from pyomo_smc.service.big_m import big_m
from pyomo_smc.service.rows import certain_if_possible, is_convex, sides, softened
from pyomo_smc.uncertainty.quantiles import PROBABILITY_ROUNDING
from pyomo_smc.uncertainty.sampling import Batch

FEW_SCENARIOS, _MOST_BINARIES, _MOST_NONZEROS = 200, 2000, 300_000
"""A support this small is listed whatever it takes. A larger one is tried if HiGHS may be quick."""
_TIE = 1e-10
"""The share of an optimum that a later objective may give up, so that rounding leaves it room."""
_TIE_NODES = 200
"""Choosing among equally cheap plans is not worth a long search."""


def is_worth_listing(problem: Problem) -> bool:
    count = problem.uncertainty.support_size
    if count <= FEW_SCENARIOS:
        return True
    binaries = count * sum(each.is_chance for each in problem.requirements)
    return (
        not is_convex(problem)
        and binaries <= _MOST_BINARIES
        and count <= affordable_scenarios(problem)
    )


def affordable_scenarios(problem: Problem) -> int:
    return _MOST_NONZEROS // (1 + problem.W.nnz + problem.T.nnz + sum(problem.W.shape))


class ListedPlan(NamedTuple):
    """A decision with each scenario's recourse. Costs leave out the problem's constant."""

    x: Array
    y: Array
    costs: Array


class RequirementForm:
    """The extensive form, with a row for each requirement at the end of its own.

    If it is `elastic`, those rows may be missed. A `ceiling` on the cost serves the big-Ms.
    """

    def __init__(
        self,
        problem: Problem,
        batch: Batch,
        *,
        elastic: bool = False,
        risk: CVaR | None = None,
        ceiling: float = math.inf,
    ) -> None:
        self._problem, count = problem, len(batch.weights)
        entries, weights = problem.random.values(batch.outcomes), batch.weights
        averaged = [each for each in problem.requirements if not each.is_chance]
        soft = softened(problem, units_of(problem), averaged)
        region = first_stage_region(soft.problem)
        if risk is not None:
            region = region.with_columns(np.array([-np.inf]), np.array([np.inf]))
        program = sample_program(soft.problem, soft.units, region, entries, weights)
        shape = count, len(soft.problem.q)
        self._y = len(region.lower) + np.arange(math.prod(shape)).reshape(shape)
        if risk is not None:
            program = with_cvar(program, soft.problem.c, weights, risk)
        self.big_m = big_m(problem, entries, weights, not elastic, ceiling)

        width, height = len(program.cost), program.region.A.shape[0]
        binaries = width + np.arange(count * (len(problem.requirements) - len(averaged)))
        self._goals = height + np.arange(len(problem.requirements))
        self._misses = width + len(binaries) + np.arange(len(self._goals) * elastic)
        terms, limits, sizes = _Terms(), [], []
        own_binaries, own_slack = iter(binaries.reshape(-1, count)), 0
        scenario_rows = len(problem.b) + len(problem.h) * np.arange(count)
        for goal, each in zip(self._goals, problem.requirements, strict=True):
            if each.probability is None:
                terms.add(
                    goal, self._y[:, soft.slacks[own_slack]], weights * soft.factors[own_slack]
                )
                terms.add(goal, soft.thresholds[[own_slack]].indices, 1.0)
                limits.append(0.0)
                sizes.append(soft.units.row[each.rows[0]])
                own_slack += 1
                continue
            fails = next(own_binaries)
            terms.add(goal, fails, weights)
            for row in each.rows:
                terms.add(
                    scenario_rows + row, fails, -sides(problem)[row] * self.big_m.values[:, row]
                )
            limits.append(1 - each.probability + PROBABILITY_ROUNDING)
            sizes.append(1.0)
        self._sizes, added = np.array(sizes), len(binaries) + len(self._misses)
        terms.add(self._goals[: len(self._misses)], self._misses, -1.0)
        highest = np.append(np.ones(len(binaries)), np.full(len(self._misses), np.inf))
        units = np.append(np.ones(len(binaries)), sizes[: len(self._misses)])
        program = program.with_columns(np.zeros(added), np.zeros(added), highest, units)
        region = program.region.with_rows(
            sparse.csr_array((len(limits), width + added)), np.array(limits)
        )
        program.integer[binaries] = True
        self._program = replace(
            program, region=replace(region, A=region.A + terms.matrix(region.A.shape))
        )

    def as_problem(self, allowances: Array | float = 0.0) -> Problem:
        """A problem with one stage, which starts with x and the first stage's rows.

        Its last rows are the requirements', loosened by the `allowances`.
        """
        problem, program = self._problem, self._program
        region, added = program.region, len(program.cost) - len(problem.c)
        lower, upper = region.row_lower, region.row_upper.copy()
        upper[self._goals] += allowances
        kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        senses = np.where(lower == upper, "==", np.where(np.isfinite(upper), "<=", ">="))
        later = problem.second_rows * len(self._y)
        rows = (
            *problem.first_rows,
            *later,
            *["the row of CVaR"] * (len(upper) - len(problem.b) - len(later) - len(self._goals)),
            *(each.name for each in problem.requirements),
        )
        listed = replace(
            without_recourse(problem, len(program.cost)),
            c=program.cost,
            A=region.A[kept],
            b=np.where(np.isfinite(upper), upper, lower)[kept],
            first_senses=senses[kept],
            x_lower=region.lower,
            x_upper=region.upper,
            integer=program.integer,
            constant=problem.constant + program.constant,
            random=problem.random.only(np.zeros(0, int)),
            x_names=(*problem.x_names, *["a second-stage Var"] * added),
            first_rows=tuple(rows[i] for i in kept),
            first_stage_c=np.pad(problem.first_stage_c, (0, added)),
            requirements=(),
        )
        return certain_if_possible(listed)

    def plan(self, z: Array) -> ListedPlan:
        problem, program, x = self._problem, self._program, z[: len(self._problem.c)]
        costs = problem.c @ x + program.recourse @ z + program.recourse_constants
        return ListedPlan(x, z[self._y[:, : len(problem.q)]], costs)

    def nearest(self, clock: Clock, is_cheapest: bool) -> ListedPlan | None:
        """For an elastic form: a plan that misses the requirements least. None if there is none.

        If it `is_cheapest` of those, it also serves as well as it can where that costs nothing.
        """
        program, units = self._program, self._program.frame.units
        region = program.region.in_units(units)
        missed = np.isin(np.arange(len(units)), self._misses) * 1.0
        for cost in [missed, program.cost * units / program.frame.cost_unit][: 1 + is_cheapest]:
            status, point, _, _ = solve_program(cost, scaled_rows(region), program.integer, clock)
            if status is not ProgramStatus.OPTIMAL or point is None:
                return None
            limit = cost @ point + _TIE * (np.abs(cost) @ np.abs(point))
            region = region.with_rows(sparse.csr_array(cost[None]), np.array([limit]))
        assert point is not None
        if is_cheapest and self._y.size:
            used = (1 / self._sizes) @ region.A[self._goals] * (1 - missed)
            arguments = used, scaled_rows(region), program.integer
            if program.integer.any():
                better = MixedProgram(*arguments, start=point, most_nodes=_TIE_NODES).solve(clock)
            else:
                better = solve_program(*arguments, clock)
            point = point if better.point is None else better.point
        return self.plan(program.frame.placed(point, program.region.lower, program.region.upper))


class _Terms:
    """Entries of a sparse matrix, gathered a run at a time."""

    def __init__(self) -> None:
        self._runs: list[tuple[Array, ...]] = []

    def add(self, rows: Array | int, columns: Array, values: Array | float) -> None:
        self._runs.append(tuple(np.broadcast_arrays(rows, columns, values)))

    def matrix(self, shape: tuple[int, int]) -> sparse.csr_array:
        rows, columns, values = (np.concatenate(each) for each in zip(*self._runs, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape)
