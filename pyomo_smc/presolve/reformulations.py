"""Problems derived from a `Problem`, each answering a question about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.blocks import pattern
from pyomo_smc.problem import Array, Problem, Target, row_bounds


def first_stage_region(problem: Problem) -> Polyhedron:
    limits = row_bounds(problem.first_senses, problem.b)
    return Polyhedron(problem.A, *limits, problem.x_lower, problem.x_upper)


def with_columns(
    problem: Problem,
    names: Sequence[str],
    lower: Array,
    upper: Array,
    integer: Array | bool = False,
    cost: Array | float = 0.0,
) -> Problem:
    """The problem with first-stage columns at its end, which no row uses yet."""
    none = np.zeros(len(names))
    A, T = (
        sparse.hstack([each, sparse.csr_array((each.shape[0], len(names)))], format="csr")
        for each in (problem.A, problem.T)
    )
    return replace(
        problem,
        c=np.append(problem.c, none + cost),
        A=A,
        T=T,
        x_lower=np.append(problem.x_lower, lower),
        x_upper=np.append(problem.x_upper, upper),
        integer=np.append(problem.integer, none + integer > 0),
        x_names=(*problem.x_names, *names),
        first_stage_c=np.append(problem.first_stage_c, none),
    )


def with_first_stage_rows(
    problem: Problem, names: Sequence[str], A: sparse.csr_array, sense: str, b: Array
) -> Problem:
    return replace(
        problem,
        A=sparse.vstack([problem.A, A], format="csr"),
        b=np.append(problem.b, b),
        first_senses=np.append(problem.first_senses, np.full(len(b), sense)),
        first_rows=(*problem.first_rows, *names),
    )


def without_recourse(problem: Problem, width: int) -> Problem:
    """With no second stage, for a caller that writes one into a first stage of this width."""
    none = np.zeros(0)
    return replace(
        problem,
        q=none,
        W=sparse.csr_array((0, 0)),
        T=sparse.csr_array((0, width)),
        h=none,
        second_senses=problem.second_senses[:0],
        y_lower=none,
        y_upper=none,
        y_names=(),
        second_rows=(),
        integer_recourse=(),
    )


def without_costs(problem: Problem) -> Problem:
    """Its optimum is zero if it has any decision."""
    is_cost = np.isin(problem.random.target, (Target.q, Target.c, Target.constant))
    random = problem.random.only(np.flatnonzero(~is_cost))
    return replace(
        problem, c=0 * problem.c, q=0 * problem.q, constant=0.0, maximize=False, random=random
    )


def realised(problem: Problem, entries: Array) -> Problem:
    """The problem with these values of its random entries written into its arrays."""
    random, arrays = problem.random, {}
    for target in (Target.T, Target.W):
        matrix, at = pattern(problem, target), random.of(target)
        matrix.data[matrix.nnz - len(at) :] = entries[at]
        arrays[target.name] = matrix.tocsr()
    for target in (Target.h, Target.q, Target.y_lower, Target.y_upper, Target.c):
        vector, at = getattr(problem, target.name).copy(), random.of(target)
        vector[(random.row if target is Target.h else random.column)[at]] = entries[at]
        arrays[target.name] = vector
    constant = next(iter(entries[random.of(Target.constant)]), problem.constant)
    return replace(problem, constant=float(constant), **arrays)


def wait_and_see_problem(problem: Problem) -> Problem:
    """The problem with every decision moved to the second stage."""
    random, (first_rows, x_count) = problem.random, problem.A.shape
    target = random.target.copy()
    target[random.of(Target.T)], target[random.of(Target.c)] = Target.W, Target.q
    of_y = np.isin(random.target, (Target.W, Target.q, Target.y_lower, Target.y_upper))
    row = random.row + first_rows * (random.row >= 0)
    no_y = sparse.csr_array((first_rows, len(problem.q)))
    W = sparse.vstack([sparse.hstack([problem.A, no_y]), sparse.hstack([problem.T, problem.W])])
    none = np.zeros(0)
    return replace(
        problem,
        c=none,
        A=sparse.csr_array((0, 0)),
        b=none,
        first_senses=problem.first_senses[:0],
        x_lower=none,
        x_upper=none,
        integer=problem.integer[:0],
        q=np.append(problem.c, problem.q),
        W=sparse.csr_array(W),
        T=sparse.csr_array((W.shape[0], 0)),
        h=np.append(problem.b, problem.h),
        second_senses=np.append(problem.first_senses, problem.second_senses),
        y_lower=np.append(problem.x_lower, problem.y_lower),
        y_upper=np.append(problem.x_upper, problem.y_upper),
        random=replace(random, target=target, row=row, column=random.column + x_count * of_y),
        x_names=(),
        y_names=problem.x_names + problem.y_names,
        first_rows=(),
        second_rows=problem.first_rows + problem.second_rows,
        first_stage_c=none,
        integer_recourse=tuple(np.flatnonzero([*problem.integer, *problem.y_integer]).tolist()),
    )


def recession_problem(problem: Problem, reach: Array) -> Problem:
    """Its decisions are directions, up to `reach` long, and their costs the slopes far along them.

    So it has a decision of negative cost exactly if `problem`, being feasible, is unbounded.
    """
    random = problem.random
    kept = np.flatnonzero(np.isin(random.target, (Target.T, Target.W, Target.q, Target.c)))
    return replace(
        problem,
        b=np.zeros_like(problem.b),
        x_lower=np.where(np.isfinite(problem.x_lower), 0.0, -reach),
        x_upper=np.where(np.isfinite(problem.x_upper), 0.0, reach),
        integer=np.zeros_like(problem.integer),
        integer_recourse=(),
        h=np.zeros_like(problem.h),
        y_lower=np.where(np.isfinite(problem.y_lower), 0.0, -np.inf),
        y_upper=np.where(np.isfinite(problem.y_upper), 0.0, np.inf),
        constant=0.0,
        maximize=False,
        random=random.only(kept),
    )
