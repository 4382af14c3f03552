"""Following a policy along whole paths, which are costed and checked in the problem as written."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_smc.limits import Clock, Status, Stop
from pyomo_smc.options import Options
from pyomo_smc.policy import DeadEnd, Follower
from pyomo_smc.presolve.extensive import RandomMatrix, scenario_vectors
from pyomo_smc.problem import Array, Problem, Target, row_bounds
from pyomo_smc.recourse.evaluation import Watch
from pyomo_smc.recourse.scenarios import ScenarioSolver
from pyomo_smc.recourse.sites import Site
from pyomo_smc.recourse.workers import Workers, workers_for
from pyomo_smc.uncertainty.sampling import Chunk, Sample

_CHECKED_PATHS, _VIOLATION = 16, 1e-6
_HELD_NUMBERS = 2**22


class Paths(NamedTuple):
    """A row for each path, in the order of the sample."""

    costs: Array
    """Without the constant. Infinite after a dead end."""
    weights: Array
    watched: Array
    outcomes: Array
    dead_ends: tuple[DeadEnd, ...]


@dataclass(frozen=True, eq=False)
class Simulation:
    """The job of following one chunk of paths."""

    x: Array
    follower: Follower
    sample: Sample
    watch: Watch | None = None
    keeps_outcomes: bool = False

    def run(self, workers: Workers) -> Paths:
        return _joined(workers.map(self, self.sample.chunks()))

    def __call__(self, site: Site, chunk: Chunk, clock: Clock) -> Paths:
        problem, done = site.solver.problem, list[Paths]()
        size = 2 ** int(np.log2(max(_HELD_NUMBERS / (len(problem.q) + len(problem.random) + 1), 1)))
        for outcomes, weights in self.sample.batches(problem.uncertainty, chunk, size):
            (y, dead_ends), entries = (
                self.follower(outcomes, clock),
                problem.random.values(outcomes),
            )
            if not done and chunk.start == chunk.replicate == 0:
                _verify(problem, self.x, y[:_CHECKED_PATHS], entries[:_CHECKED_PATHS])
            costs = np.nan_to_num(
                path_costs(problem, self.x, y, entries), nan=np.inf, posinf=np.inf
            )
            watched = y[:, :0].copy() if self.watch is None else self.watch(self.x, y, outcomes)
            kept = outcomes if self.keeps_outcomes else np.empty((len(y), 0))
            done.append(Paths(costs, weights, watched, kept, dead_ends))
        return _joined(done)


def path_workers(
    problem: Problem, options: Options, clock: Clock
) -> AbstractContextManager[Workers]:
    """Their site's solver is never started: a job brings its own stages."""
    return workers_for(ScenarioSolver(problem, options, 0), True, options, clock)


def path_costs(problem: Problem, x: Array, y: Array, entries: Array) -> Array:
    """c·x + q·y for each path, with what its constant differs from the problem's."""
    random = problem.random
    costs = np.einsum("sj,j->s", y, problem.q) + float(problem.c @ x)
    for target, values in (Target.c, x[None]), (Target.q, y):
        columns = random.column[at := random.of(target)]
        costs += (
            (entries[:, at] - getattr(problem, target.name)[columns]) * values[:, columns]
        ).sum(axis=1)
    return costs + (entries[:, random.of(Target.constant)] - problem.constant).sum(axis=1)


def _joined(pieces: list[Paths]) -> Paths:
    *arrays, dead_ends = zip(*pieces, strict=True)
    costs, weights, watched, outcomes = map(np.concatenate, arrays)
    return Paths(costs, weights, watched, outcomes, sum(dead_ends, ()))


def _verify(problem: Problem, x: Array, y: Array, entries: Array) -> None:
    """The rows as written must hold. Neither the states nor the cuts have a part in this."""
    T, W = (RandomMatrix(problem, target, entries) for target in (Target.T, Target.W))
    every_x = np.tile(x, (len(y), 1))
    activity = T.times(every_x) + W.times(y)
    sizes = T.absolute().times(np.abs(every_x)) + W.absolute().times(np.abs(y))
    lower, upper = row_bounds(problem.second_senses, scenario_vectors(problem, Target.h, entries))
    excess = np.maximum(lower - activity, activity - upper)
    usual = np.nan_to_num(sizes).mean() if sizes.size else 0.0
    if (is_broken := excess > _VIOLATION * (sizes + usual + 1e-3)).any():
        name = problem.second_rows[is_broken.any(axis=0).argmax()]
        raise Stop(Status.STALLED, f"The answer failed its check: the policy breaks {name}.")
