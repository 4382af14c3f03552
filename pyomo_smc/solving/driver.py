"""One solve on arrays: reductions, relaxations, a method's rounds, and the way back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_smc.errors import ModelError
from pyomo_smc.limits import STOPS, Clock, Status, Stop
from pyomo_smc.methods.run import Iteration, Solution
from pyomo_smc.options import Options
from pyomo_smc.problem import Array, Problem
from pyomo_smc.reductions.contract import Context, Findings, Reduction, Relaxation, restating
from pyomo_smc.reductions.equivalents import with_equivalents
from pyomo_smc.reductions.flows import with_flow_rows
from pyomo_smc.reductions.gates import with_opening_rows
from pyomo_smc.reductions.implied import with_implied_rows
from pyomo_smc.reductions.listing import by_listing, by_small_samples
from pyomo_smc.reductions.projection import by_projection
from pyomo_smc.reductions.risk import with_cvar_rows
from pyomo_smc.reductions.tenders import with_tenders
from pyomo_smc.service.rows import is_convex
from pyomo_smc.solving.attempts import Task, solve_until_verified
from pyomo_smc.solving.claims import justified
from pyomo_smc.solving.stages import solve_in_stages
from pyomo_smc.uncertainty.sampling import fresh_seed

_FIRST_REDUCTIONS: tuple[Reduction, ...] = (with_equivalents,)
_RELAXATIONS: tuple[Relaxation, ...] = (by_projection, by_listing, by_small_samples)
"""For requirements that those leave. Each is a smaller solve, and may settle the problem."""
_LAST_REDUCTIONS: tuple[Reduction, ...] = (
    with_cvar_rows,
    with_tenders,
    restating("implied first-stage rows", with_opening_rows),
    restating("implied rows", with_implied_rows),
    restating("implied rows for flows", with_flow_rows),
)


def optimize(
    problem: Problem,
    options: Options,
    *,
    start: Array | None = None,
    observer: Callable[[Iteration], object] | None = None,
    clock: Clock | None = None,
) -> Solution:
    """`start` may be infeasible, and is NaN where it has no value."""
    _require_suitable(problem, options)
    options = replace(options, seed=fresh_seed() if options.seed is None else options.seed)
    pipeline = _Pipeline(clock or Clock(options.time_limit), observer, problem.x_names, start)
    return pipeline.solve(problem, options, is_shown=True)


@dataclass(eq=False)
class _Pipeline:
    """What a solve shares with the smaller solves that serve it."""

    clock: Clock
    observer: Callable[[Iteration], object] | None
    names: tuple[str, ...]
    start: Array | None
    history: list[Iteration] = field(default_factory=list)
    is_interrupted: bool = False

    def solve(
        self,
        problem: Problem,
        options: Options,
        most_work: float = math.inf,
        is_shown: bool = False,
    ) -> Solution:
        task = Task(problem, Context(options, self.clock, self.solve), most_work=most_work)
        if is_shown:
            task = task._replace(
                start=self.start, observer=self.observer, names=self.names, history=self.history
            )
        try:
            if self.is_interrupted:
                raise Stop.interrupted()
            self.clock.check()
            if problem.staging is None:
                solution = _through(_FIRST_REDUCTIONS, task, self._relaxed)
            else:
                solution = solve_in_stages(task)
        except STOPS as error:
            solution = Solution.stopped(Stop.of(error), options.seed or 0)
        self.is_interrupted |= solution.status is Status.INTERRUPTED
        solution = replace(solution, history=tuple(self.history)) if is_shown else solution
        return justified(solution, problem, options)

    def _relaxed(self, task: Task) -> Solution:
        findings, stop = Findings(), None
        is_paper = task.context.options.method == "paper" and bool(task.problem.requirements)
        relaxations = (by_projection,) if is_paper else _RELAXATIONS  # The others are MIPs.
        try:
            for relaxation in relaxations if task.problem.requirements else ():
                if (solution := relaxation(task.problem, task.context, findings)) is not None:
                    return findings.added_to(solution)
                if self.is_interrupted:
                    raise Stop.interrupted()
                self.clock.check()
        except STOPS as error:
            stop = Stop.of(error)
        task = task._replace(findings=findings, stop=stop)
        if is_paper:
            task = _by_gradient_steps(task)
        solution = _through(_LAST_REDUCTIONS, task, solve_until_verified)
        return findings.added_to(_better_of(solution, findings, task.problem.sign))


def _through(
    reductions: Sequence[Reduction], task: Task, solve: Callable[[Task], Solution]
) -> Solution:
    """Apply those reductions that accept the problem, solve, and invert them in reverse."""
    if not reductions:
        try:
            return solve(task)
        except STOPS as error:
            return Solution.stopped(Stop.of(error), task.context.options.seed or 0)
    problem, context = task.problem, task.context
    if (reduced := reductions[0](problem, context)) is None:
        return _through(reductions[1:], task, solve)
    if not reduced.keeps_risk:
        context = context._replace(options=replace(context.options, risk=None))
    margins = reduced.row_margins if len(reduced.row_margins) else task.row_margins
    solution = _through(
        reductions[1:],
        task._replace(problem=reduced.problem, context=context, row_margins=margins),
        solve,
    )
    x = None if solution.x is None else solution.x[: len(problem.c)]
    return reduced.invert(replace(solution, x=x, reductions=(reduced.name, *solution.reductions)))


def _better_of(solution: Solution, findings: Findings, sign: float) -> Solution:
    """A relaxation's own decision, if it meets the requirements and the search found no better."""
    rival = findings.feasible
    if rival is None or (
        solution.status is Status.OPTIMAL and sign * solution.objective <= sign * rival.objective
    ):
        return solution
    is_over = solution.status in (Status.OPTIMAL, Status.STALLED)
    status = Status.OPTIMAL if is_over else solution.status
    message = (
        "Every requirement holds, and the gap bound meets the tolerance."
        if is_over
        else solution.message
    )
    return replace(
        rival,
        status=status,
        message=message,
        tolerance=solution.tolerance,
        work=solution.work,
        notes=(),
    )


def _require_suitable(problem: Problem, options: Options) -> None:
    integer = np.append(problem.integer, problem.y_integer)
    if options.method == "paper" and integer.any():
        name = (*problem.x_names, *problem.y_names)[integer.argmax()]
        raise ModelError(
            f"{name} is integer, and method='paper' follows "
            "gradients through fractional values. Use method='auto', or relax the Var."
        )
    if options.strategy == "lshaped" and problem.integer_recourse:
        raise ModelError(
            f"{problem.y_names[problem.integer_recourse[0]]} is integer, and strategy='lshaped' "
            "needs the duals of a linear second stage. Use strategy='auto', or relax the Var."
        )


def _by_gradient_steps(task: Task) -> Task:
    """The paper's steps on a penalised cost, in the rounds that measure the levels."""
    if not is_convex(task.problem) and task.stop is None:
        name = next(each.name for each in task.problem.requirements if each.is_chance)
        raise ModelError(
            f"method='paper' cannot keep the requirement on {name}, which is not known to be "
            "convex. Use method='auto'."
        )
    options = replace(task.context.options, method="auto", gradient="dual")
    return task._replace(context=task.context._replace(options=options), by_gradient_steps=True)
