"""The scenario tree of a problem with finitely many outcomes, and its deterministic equivalent.

Two paths share a node at stage t exactly if all Params of stages up to t agree on them. Lists with
an item for each stage start at stage 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from operator import mul

import numpy as np
from scipy import sparse

from pyomo_smc.errors import ModelError
from pyomo_smc.presolve.blocks import pattern
from pyomo_smc.presolve.reformulations import without_recourse
from pyomo_smc.problem import Array, NoEntries, Problem, RandomEntries, Target, staging_of
from pyomo_smc.risk import CVaR
from pyomo_smc.uncertainty.joint import JointDistribution
from pyomo_smc.uncertainty.paths import first_paths, nodes_of
from pyomo_smc.uncertainty.tables import Table

MOST_PATH_VALUES = 50_000_000
"""Paths times their stages, Params and random entries. A larger tree is not listed."""


@dataclass(frozen=True, eq=False)
class ScenarioTree:
    parents: list[Array]
    """Of each node, among the nodes of the stage before. The root's is -1."""
    probabilities: list[Array]
    """Of reaching each node."""
    outcomes: list[Array]
    """Nodes × the Params that are known by then, in their order in a whole outcome."""
    nodes: Array
    """Paths × stages. The paths are in the order of `Uncertainty.enumerate`."""
    path_probabilities: Array

    @property
    def path_outcomes(self) -> Array:
        return self.outcomes[-1][self.nodes[:, -1]]


@dataclass(frozen=True, eq=False)
class TreeProblem:
    """A deterministic equivalent, as a `Problem` with a first stage only.

    Its columns z are x, then each node's Vars, stage by stage; its rows are in the same order. With
    CVaR there follow the threshold, and for each path its excess and the row that defines that.
    """

    problem: Problem
    tree: ScenarioTree
    y_first: Array
    """The column of each y at the first node of its stage."""
    y_strides: Array
    y_stages: Array
    costs: sparse.csr_array
    constants: Array
    """With `costs`, each path's total cost as a function of z."""

    def y_columns(self, paths: Array | slice = slice(None)) -> Array:
        """Paths × y: the columns of z that each path's y has."""
        return self.y_first + self.tree.nodes[paths][:, self.y_stages - 1] * self.y_strides

    def path_y(self, z: Array, paths: Array | slice = slice(None)) -> Array:
        return z[self.y_columns(paths)]

    def path_costs(self, z: Array) -> Array:
        return self.costs @ z[: self.costs.shape[1]] + self.constants


def node_counts(problem: Problem) -> list[int | float]:
    """The nodes at each stage: exact integers, or infinity. The tree is not listed."""
    staging, joint = staging_of(problem), problem.uncertainty
    assert isinstance(joint, JointDistribution)
    branches: list[int | float] = [1] * staging.count
    spanning, endless = [], staging.count + 1
    for columns, law, _ in joint.pieces():
        stages = staging.params[columns]
        if not isinstance(law, Table):
            endless = min(endless, int(stages.min()))
        elif np.ptp(stages):
            spanning.append((nodes_of(law.values, stages, staging.count).max(axis=0) + 1).tolist())
        else:
            branches[stages[0] - 1] *= len(np.unique(law.values + 0.0, axis=0))
    counts = [math.prod(each) for each in zip(accumulate(branches, mul), *spanning, strict=True)]
    return [count if stage < endless else math.inf for stage, count in enumerate(counts, 1)]


def is_listable(problem: Problem) -> bool:
    """Whether `scenario_tree` will list the tree."""
    each = staging_of(problem).count + len(problem.uncertainty.names) + len(problem.random)
    return problem.uncertainty.support_size <= MOST_PATH_VALUES // each


def scenario_tree(problem: Problem) -> ScenarioTree:
    staging, paths = staging_of(problem), problem.uncertainty.support_size
    if not is_listable(problem):
        many = "infinitely many" if paths == math.inf else f"10^{int(math.log10(paths))} or more"
        raise ModelError(f"The scenario tree has {many} paths, which are too many to list.")
    outcomes, weights = problem.uncertainty.enumerate(0, int(paths))
    nodes = nodes_of(outcomes, staging.params, staging.count)
    firsts = [first_paths(own) for own in nodes.T]
    return ScenarioTree(
        parents=[np.array([-1]), *(nodes[own, t] for t, own in enumerate(firsts[1:]))],
        probabilities=[np.bincount(own, weights) for own in nodes.T],
        outcomes=[outcomes[own][:, staging.params <= t] for t, own in enumerate(firsts, 1)],
        nodes=nodes,
        path_probabilities=weights,
    )


def tree_problem(problem: Problem, tree: ScenarioTree, risk: CVaR | None = None) -> TreeProblem:
    """`risk` is of the total cost, and needs a problem whose random costs were not averaged."""
    staging, entries = staging_of(problem), problem.random.values(tree.path_outcomes)
    counts = np.array([len(own) for own in tree.parents])
    y, rows = (_Copies(stages, counts) for stages in (staging.y, staging.rows))
    x_count, width = len(problem.c), len(problem.c) + len(y.original)
    firsts = np.concatenate([first_paths(own) for own in tree.nodes.T])

    def of_nodes(target: Target, copies: _Copies) -> Array:
        """A row or a bound is known at its node, so any path through that gives its value."""
        at = problem.random.of(target)
        slots = np.full(len(copies.first), -1)
        slots[(problem.random.row if target is Target.h else problem.random.column)[at]] = at
        values = getattr(problem, target.name).astype(float)[copies.original]
        random = np.flatnonzero(slots[copies.original] >= 0)
        values[random] = entries[firsts[copies.node[random]], slots[copies.original[random]]]
        return values

    h, lower, upper = of_nodes(Target.h, rows), *(of_nodes(t, y) for t in _BOUNDS)
    matrix = _node_rows(problem, tree, entries, firsts, y, rows)
    if np.isinf(h).any():  # A row with no limit stays, as 0 ≤ 0, so that all keep their places.
        matrix = sparse.csr_array(sparse.diags_array(np.isfinite(h).astype(float)) @ matrix)
    matrix.eliminate_zeros()
    first = sparse.hstack([problem.A, sparse.csr_array((len(problem.b), width - x_count))])
    costs, constants = _path_costs(problem, tree, entries, y)
    integer, nowhere = problem.y_integer[y.original], np.zeros(0, int)
    whole = replace(
        without_recourse(problem, width),
        c=tree.path_probabilities @ costs,
        A=sparse.vstack([sparse.csr_array(first), matrix], format="csr"),
        b=np.append(problem.b, np.where(np.isinf(h), 0.0, h)),
        first_senses=np.append(problem.first_senses, problem.second_senses[rows.original]),
        x_lower=np.append(problem.x_lower, np.where(integer, np.ceil(lower - 1e-9), lower) + 0.0),
        x_upper=np.append(problem.x_upper, np.where(integer, np.floor(upper + 1e-9), upper)),
        integer=np.append(problem.integer, integer),
        constant=float(tree.path_probabilities @ constants),
        uncertainty=JointDistribution([], []),
        random=RandomEntries(nowhere, nowhere, nowhere, NoEntries()),
        x_names=problem.x_names + y.names(problem.y_names),
        first_rows=problem.first_rows + rows.names(problem.second_rows),
        first_stage_c=np.pad(problem.first_stage_c, (0, width - x_count)),
        staging=None,
    )
    if risk is not None:
        whole = _with_cvar(whole, costs, constants, tree.path_probabilities, risk)
    return TreeProblem(whole, tree, x_count + y.first, y.strides, staging.y, costs, constants)


_BOUNDS = Target.y_lower, Target.y_upper


class _Copies:
    """Rows or Vars, copied for each node of their stage: by stage, then by node, then in order."""

    def __init__(self, stages: Array, counts: Array) -> None:
        sizes = np.bincount(stages - 1, minlength=len(counts))
        self._counts = counts
        self._members = np.split(np.argsort(stages, kind="stable"), np.cumsum(sizes)[:-1])
        self.stages, self.strides = stages, sizes[stages - 1]
        self.first = np.empty(len(stages), np.intp)
        """The place of each one's first copy."""
        for members, start in zip(self._members, _starts(sizes * counts), strict=True):
            self.first[members] = start + np.arange(len(members))
        self.original = np.concatenate(list(map(np.tile, self._members, counts)))
        self.node = np.repeat(np.arange(counts.sum()), np.repeat(sizes, counts))
        """Of each copy, counted through all stages."""

    def places(self, originals: Array, nodes: Array) -> Array:
        """Paths × originals: the copies on the paths that have these nodes."""
        return (
            self.first[originals] + nodes[:, self.stages[originals] - 1] * self.strides[originals]
        )

    def names(self, names: tuple[str, ...]) -> tuple[str, ...]:
        named: list[str] = []
        for members, count in zip(self._members, self._counts, strict=True):
            own = [names[k] for k in members]
            named += [
                name + node for node in map(" at node {}".format, range(count)) for name in own
            ]
        return tuple(named)


def _starts(sizes: Array) -> Array:
    return np.cumsum(sizes) - sizes


def _node_rows(
    problem: Problem, tree: ScenarioTree, entries: Array, firsts: Array, y: _Copies, rows: _Copies
) -> sparse.csr_array:
    """Each node's rows, in the Vars of the node and of its ancestors."""
    x_count, triplets = len(problem.c), [(np.zeros(0), *np.zeros((2, 0), np.intp))]
    through = np.split(firsts, np.cumsum([len(own) for own in tree.parents])[:-1])
    for target in Target.T, Target.W:
        matrix, at = pattern(problem, target), problem.random.of(target)
        slots, stages = np.append(np.full(matrix.nnz - len(at), -1), at), rows.stages[matrix.row]
        for stage in np.unique(stages):
            own, paths = np.flatnonzero(stages == stage), through[stage - 1]
            values, random = np.tile(matrix.data[own], (len(paths), 1)), slots[own] >= 0
            values[:, random] = entries[np.ix_(paths, slots[own][random])]
            columns = np.broadcast_to(matrix.col[own], values.shape)
            if target is Target.W:
                columns = x_count + y.places(matrix.col[own], tree.nodes[paths])
            places = rows.places(matrix.row[own], tree.nodes[paths])
            triplets.append((values.ravel(), places.ravel(), columns.ravel()))
    data, row, column = map(np.concatenate, zip(*triplets, strict=True))
    return sparse.csr_array((data, (row, column)), (len(rows.original), x_count + len(y.original)))


def _path_costs(
    problem: Problem, tree: ScenarioTree, entries: Array, y: _Copies
) -> tuple[sparse.csr_array, Array]:
    """By path, not by node, since a cost may be known only after its Var is decided."""
    random, paths = problem.random, len(entries)
    values, columns = [], []
    for target in Target.c, Target.q:
        costs, at = getattr(problem, target.name), random.of(target)
        used = np.union1d(np.flatnonzero(costs), random.column[at])
        values.append(np.tile(costs[used], (paths, 1)))
        values[-1][:, np.searchsorted(used, random.column[at])] = entries[:, at]
        is_x = target is Target.c
        columns.append(
            np.tile(used, (paths, 1)) if is_x else len(problem.c) + y.places(used, tree.nodes)
        )
    data, indices = np.hstack(values), np.hstack(columns)
    starts = data.shape[1] * np.arange(paths + 1)
    shape = paths, len(problem.c) + len(y.original)
    constants = (entries[:, random.of(Target.constant)] - problem.constant).sum(axis=1)
    return sparse.csr_array(
        (data.ravel(), indices.ravel(), starts), shape
    ), constants + problem.constant


def _with_cvar(
    problem: Problem, costs: sparse.csr_array, constants: Array, weights: Array, risk: CVaR
) -> Problem:
    """(1 − w)·E[f] + w·(t + E[u] / (1 − level)), where u ≥ f − t and u ≥ 0 on each path."""
    paths, added = len(weights), len(weights) + 1
    own = sparse.hstack([sparse.csr_array(np.ones((paths, 1))), sparse.eye_array(paths)])
    names = tuple(f"CVaR's excess on path {path}" for path in range(paths))
    tail = risk.weight * np.append(1.0, weights / (1 - risk.level))
    return replace(
        problem,
        c=np.append((1 - risk.weight) * problem.c, tail),
        constant=(1 - risk.weight) * problem.constant,
        A=sparse.block_array([[problem.A, None], [costs, -own]], format="csr"),
        b=np.append(problem.b, -constants),
        first_senses=np.append(problem.first_senses, np.full(paths, "<=")),
        x_lower=np.concatenate([problem.x_lower, [-np.inf], np.zeros(paths)]),
        x_upper=np.append(problem.x_upper, np.full(added, np.inf)),
        integer=np.pad(problem.integer, (0, added)),
        T=sparse.csr_array((0, len(problem.c) + added)),
        x_names=(*problem.x_names, "CVaR's threshold", *names),
        first_rows=problem.first_rows + names,
        first_stage_c=np.pad(problem.first_stage_c, (0, added)),
    )
