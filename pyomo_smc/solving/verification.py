"""Checking an answer against the problem's own arrays, before it is called optimal.

Nothing here uses the scaled family, the kernel's checks or the master. Each figure is judged
against its own terms, so that no unit and no large number elsewhere can hide a violation.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_smc.backends.mip import solve_program
from pyomo_smc.limits import Clock
from pyomo_smc.oracle import Fidelity
from pyomo_smc.polyhedra import Polyhedron, scaled_rows
from pyomo_smc.presolve.extensive import RandomMatrix, scenario_vectors
from pyomo_smc.presolve.reformulations import realised
from pyomo_smc.presolve.units import Units, cost_unit_of
from pyomo_smc.problem import Array, Problem, Target, row_bounds
from pyomo_smc.recourse.scenarios import ScenarioSolver
from pyomo_smc.uncertainty.sampling import whole_sample

ACCURACY = 1e-6
"""A violation under this share of its own terms is within the LP solvers' tolerances."""
_ORDINARY, _LARGEST = 1e-1, 1e-6
"""Terms that are all near zero count as these shares of the solution's median and largest value:
ten times what a basis that holds those values can leave in them."""
_LEAST_VERIFIED, _VERIFIED_SHARE = 64, 128
"""Recourse is verified in this many scenarios, or in one for every so many that were solved."""
_RIVALLED = 4
"""The scenarios whose MIPs are solved again, each at the price of a MIP."""
_LOST = 1e-6
"""In natural units. If the whole answer is tiny too, tolerances may have swallowed such a limit."""


class Recourse(NamedTuple):
    """What an engine claims for some scenarios, in the problem's own units, one in each row."""

    entries: Array
    y: Array
    duals: Array
    totals: Array


def answer_faults(
    solver: ScenarioSolver, x: Array, is_exact: bool, evaluations: int, seed: int, clock: Clock
) -> Iterator[str]:
    """Of the decision, and of the recourse in some scenarios."""
    problem, x = solver.problem, x[: len(solver.problem.c)]
    yield from decision_faults(problem, x, solver.units)
    size = max(_LEAST_VERIFIED, evaluations // _VERIFIED_SHARE)
    outcomes = whole_sample(problem.uncertainty, min(size, solver.batch_size), seed, "iid").outcomes
    for is_relaxed in (True, False) if problem.integer_recourse else (True,):
        view = solver.giving(Fidelity.RELAXED if is_relaxed else Fidelity.EXACT)
        checked = outcomes if is_relaxed else outcomes[:_LEAST_VERIFIED]
        costs = view.solve(x, checked, clock, duals=True, primals=True)
        solved = np.isfinite(costs.totals)
        if is_exact and not solved.all():
            yield "some scenario has no recourse"
        arrays = costs.entries, costs.y, solver.prices(costs), costs.totals
        claim = Recourse(*(array[solved] for array in arrays))
        if is_relaxed:
            yield from recourse_faults(problem, x, claim, solver.units)
        else:
            yield from integer_faults(problem, x, claim, solver.units, clock)


def decision_faults(problem: Problem, x: Array, units: Units) -> Iterator[str]:
    size = np.abs(x) + _floors(x[None] / units.x)[0] * units.x
    for j in np.flatnonzero(_excess(x, problem.x_lower, problem.x_upper) > ACCURACY * size):
        yield f"{problem.x_names[j]} = {x[j]:.10g} is outside its bounds"
    for j in np.flatnonzero(problem.integer & (x != x.round())):
        yield f"{problem.x_names[j]} = {x[j]:.10g} is not an integer"
    excess = _excess(problem.A @ x, *row_bounds(problem.first_senses, problem.b))
    for i in np.flatnonzero(excess > ACCURACY * (abs(problem.A) @ size)):
        yield f"{problem.first_rows[i]} is violated by {excess[i]:.3g}"


def integer_faults(
    problem: Problem, x: Array, claim: Recourse, units: Units, clock: Clock
) -> Iterator[str]:
    """As `recourse_faults`, but no duals prove a MIP's optimum: HiGHS tries to beat a few."""
    for s, j in np.argwhere(problem.y_integer & (claim.y != claim.y.round())):
        yield f"{problem.y_names[j]} = {claim.y[s, j]:.10g} is not an integer"
    yield from recourse_faults(problem, x, claim, units, by_duals=False)
    for s, entries in enumerate(claim.entries[:_RIVALLED]):
        known = realised(problem, entries)
        limits = row_bounds(known.second_senses, known.h - known.T @ x)
        unit = np.where(known.y_integer, 1.0, units.y)
        region = Polyhedron(known.W, *limits, known.y_lower, known.y_upper).in_units(unit)
        cost = known.q * unit / cost_unit_of(np.abs(known.q * unit))
        point = solve_program(cost, scaled_rows(region), known.y_integer, clock).point
        if point is None:
            continue
        y = point * unit
        saving = known.q @ (claim.y[s] - y)
        if saving > ACCURACY * (np.abs(known.q) @ (np.abs(claim.y[s]) + np.abs(y)) + units.cost):
            rival = Recourse(entries[None], y[None], claim.duals[[s]], claim.totals[[s]] - saving)
            if not any(recourse_faults(problem, x, rival, units, by_duals=False)):
                yield f"a scenario's recourse costs {saving:.3g} more than the best"


def recourse_faults(
    problem: Problem, x: Array, claim: Recourse, units: Units, by_duals: bool = True
) -> Iterator[str]:
    """Each y must meet its rows and bounds, cost what is claimed, and be optimal by its duals."""
    entries, y, duals, totals = claim
    T, W = (RandomMatrix(problem, target, entries) for target in (Target.T, Target.W))
    h, q, lower, upper, c = (
        scenario_vectors(problem, target, entries)
        for target in (Target.h, Target.q, Target.y_lower, Target.y_upper, Target.c)
    )
    every_x = np.broadcast_to(x, c.shape)
    used = T.times(every_x)
    floors = _floors(np.hstack([y / units.y, used / units.row]))
    size = np.abs(y) + floors * units.y

    limits = np.abs(np.hstack([h / units.row, lower / units.y, upper / units.y]))
    limits = np.append(limits, np.abs([problem.x_lower, problem.x_upper]) / units.x)
    largest = np.abs(np.append(y / units.y, x / units.x)).max(initial=0.0)
    if largest < _LOST**0.5 and np.any((limits > 0) & (limits < _LOST)):
        yield "the answer and some of the data are too small for the units that were chosen"

    for s, j in np.argwhere(_excess(y, lower, upper) > ACCURACY * size):
        yield f"{problem.y_names[j]} = {y[s, j]:.10g} is outside its bounds"
    activity = used + W.times(y)
    terms = T.absolute().times(np.abs(every_x)) + W.absolute().times(size) + floors * units.row
    row_lower, row_upper = row_bounds(problem.second_senses, h)
    excess = _excess(activity, row_lower, row_upper)
    for s, i in np.argwhere(excess > ACCURACY * terms):
        yield f"{problem.second_rows[i]} is violated by {excess[s, i]:.3g}"

    constants = entries[:, problem.random.of(Target.constant)] - problem.constant
    costs = (q * y).sum(axis=1) + c @ x + constants.sum(axis=1)
    scale = np.abs(q * y).sum(axis=1) + np.abs(c) @ np.abs(x) + np.abs(constants).sum(axis=1)
    scale += units.cost * floors[:, 0]
    for s in np.flatnonzero(np.abs(costs - totals) > ACCURACY * scale):
        yield f"a scenario costs {costs[s]:.10g}, not {totals[s]:.10g}"
    if not by_duals:
        return

    # The duality gap: each multiplier times the room that is left at the limit it stands for.
    reduced = q - W.transposed_times(duals)
    gaps = _complementarity(reduced, y, lower, upper, size)
    gaps += _complementarity(duals, activity, row_lower, row_upper, terms)
    scale += (np.abs(duals) * terms).sum(axis=1)
    for s in np.flatnonzero(gaps > ACCURACY * scale):
        yield f"a scenario's recourse may cost {gaps[s]:.3g} more than the best"


def _excess(values: Array, lower: Array, upper: Array) -> Array:
    return np.nan_to_num(np.maximum(lower - values, values - upper), nan=np.inf, neginf=0.0)


def _floors(scaled: Array) -> Array:
    """For each row of values in natural units, the size below which a term means nothing."""
    sizes = np.sort(np.abs(np.column_stack([scaled, np.zeros(len(scaled))])), axis=1)
    largest = sizes[:, -1:]
    zeros = (sizes <= _LARGEST**2 * largest).sum(axis=1, keepdims=True)
    median = np.take_along_axis(sizes, (zeros + sizes.shape[1] - 1) // 2, axis=1)
    return np.where(largest > ACCURACY**2, _ORDINARY * median + _LARGEST * largest, 1.0)


def _complementarity(
    prices: Array, values: Array, lower: Array, upper: Array, size: Array
) -> Array:
    room = np.abs(np.where(prices > 0, lower, upper) - values)
    return (np.abs(prices) * np.minimum(room, size)).sum(axis=1)
