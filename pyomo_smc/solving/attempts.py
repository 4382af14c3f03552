"""A method's run on a reduced problem, tried again in finer units if its answer is in doubt."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pyomo_smc.limits import NoPlan, Status, Stop
from pyomo_smc.methods.closing import execute
from pyomo_smc.methods.curvature import Curvature
from pyomo_smc.methods.paper.descent import solve_by_descent
from pyomo_smc.methods.paper.gradients import estimator_for
from pyomo_smc.methods.run import Candidate, Iteration, Run, Solution
from pyomo_smc.methods.saa.extensive import ExtensiveForm
from pyomo_smc.methods.saa.plan import criteria_for, solvers_for, usual_passes
from pyomo_smc.methods.saa.race import race
from pyomo_smc.methods.saa.rounds import Round
from pyomo_smc.presolve.reformulations import first_stage_region, recession_problem, without_costs
from pyomo_smc.presolve.units import whole_units
from pyomo_smc.problem import Array, Problem, Target
from pyomo_smc.recourse.cvar import RiskAdjusted
from pyomo_smc.recourse.oracle import RecourseOracle
from pyomo_smc.recourse.scenarios import ScenarioSolver
from pyomo_smc.recourse.workers import thread_count, workers_for
from pyomo_smc.reductions.contract import Context, Findings
from pyomo_smc.service.choices import MOST_CROSSED
from pyomo_smc.service.oracle import RequirementOracle
from pyomo_smc.service.pricing import Pricing
from pyomo_smc.solving.certificate import Certificate
from pyomo_smc.solving.claims import in_place_of_unbounded
from pyomo_smc.solving.deterministic import mean_value_is_a_bound
from pyomo_smc.solving.settling import settled_estimate
from pyomo_smc.solving.start import start_of
from pyomo_smc.solving.verification import answer_faults
from pyomo_smc.statistics.gap import OptimumBounds

_FINER_UNITS = (2.0**10, 2.0**24)
"""What the units are divided by for each further attempt."""
_RECESSION_SAMPLES = 2**14
_SETTING_UP = 0.5
"""Seconds for setting up to evaluate a relaxation's decision, once the solve has been stopped."""


class Task(NamedTuple):
    problem: Problem
    context: Context
    start: Array | None = None
    observer: Callable[[Iteration], object] | None = None
    names: tuple[str, ...] = ()
    history: list[Iteration] | None = None
    most_work: float = math.inf
    row_margins: Array = np.zeros(0)
    findings: Findings | None = None
    stop: Stop | None = None
    """One that has already come, so that all there is to do is to evaluate the best start."""
    by_gradient_steps: bool = False
    """Whether decomposition must take projected gradient steps, however few the columns."""


def solve_until_verified(task: Task) -> Solution:
    if task.stop is not None:
        if not (task.findings and task.findings.starts):
            raise task.stop
        task.context.clock.restart(_SETTING_UP)
    with ExitStack() as resources:
        attempts = _Attempts(task, resources)
        solution = attempts.with_levels(execute(attempts.run, attempts.until_verified))
    return (
        solution if solution.x is None else replace(solution, x=solution.x[: len(task.problem.c)])
    )


class _Attempts:
    def __init__(self, task: Task, resources: ExitStack) -> None:
        self._task, self._resources, (options, clock, _) = task, resources, task.context
        self._options, self._clock, problem = options, clock, task.problem
        self._pricing = Pricing(problem) if problem.requirements else None
        solver, findings = self._new_solver(1.0), task.findings or Findings()
        self._units = self._pricing.whole_units if self._pricing else solver.units
        self._x, cost = start_of(problem, self._units, task.start, clock)
        self._estimator = estimator_for(options.gradient, problem, self._x, self._units.x)
        region = first_stage_region(solver.problem)
        self._x = np.pad(self._x, (0, len(region.lower) - len(self._x)))
        self._starts = [
            start_of(problem, self._units, x, clock)[0] if len(x) < len(problem.c) else x
            for x in findings.starts
        ]
        self._starts = [np.pad(x, (0, len(region.lower) - len(x))) for x in self._starts]
        if options.risk is not None and options.risk.weight * options.risk.level > 0:
            self._estimator, self._x = (
                RiskAdjusted(options.risk),
                np.append(self._x, np.nan_to_num(cost)),
            )
            region = region.with_columns(np.array([-np.inf]), np.array([np.inf]))
        self._use(solver)
        self.run = run = Run(
            self._oracle,
            region,
            options,
            clock,
            task.observer,
            problem.constant,
            problem.sign,
            task.names,
        )
        run.history = [] if task.history is None else task.history
        run.row_margins, run.most_work, run.lower = (
            task.row_margins,
            task.most_work,
            findings.bound - problem.constant,
        )
        if task.names and (self._pricing is not None or options.risk is not None):
            run.settle = lambda x, sample: settled_estimate(run, self._oracle, x, sample)
        if self._pricing is not None:
            run.curvature = Curvature() if task.by_gradient_steps else None
            run.require_attainable = cache(self._require_attainable)
            return
        if problem.integer_recourse and options.risk is None:
            run.split = lambda *arguments: self._oracle.split(*arguments)
        run.require_bounded = cache(self._require_bounded)
        if np.isfinite(cost) and options.bounds_paper_gap and mean_value_is_a_bound(problem):
            run.lower = cost

    def until_verified(self) -> str:
        """The method's closing message. Raises `Stop` if no attempt gives a verified answer."""
        run, region, lower = self.run, self.run.region, self.run.lower
        decisions = [x for x in (self._x, *self._starts) if self._oracle.columns.is_integral(x)]
        if self._task.stop is not None:
            run.best = Candidate(decisions[-1]) if decisions else None
            raise self._task.stop
        run.unevaluated = decisions[-1] if decisions else None
        for factor in _FINER_UNITS:
            try:
                return self._attempt()
            except Stop as stop:
                if stop.status is Status.UNBOUNDED:
                    self._require_integer_decision()
                if stop.status is not Status.STALLED or isinstance(stop, NoPlan):
                    raise
            # Nothing is carried over but the decision: a false cut may have been the cause.
            if run.best is not None:
                self._x, run.best = run.best.x, replace(run.best, gap_bound=np.inf)
            run.lower, run.bounds = lower if self._pricing else -np.inf, None
            evaluations = self._oracle.evaluations
            self._use(self._new_solver(factor))
            self._oracle.evaluations, run.oracle, run.region = evaluations, self._oracle, region
        return self._attempt()

    def with_levels(self, solution: Solution) -> Solution:
        oracle, notes = self._oracle, []
        if not isinstance(oracle, RequirementOracle) or solution.measured is None:
            return solution
        if any(len(own) > MOST_CROSSED for own in oracle.pricing.chances.values()):
            notes.append(
                f"Over {MOST_CROSSED} chance constraints share second-stage Vars, so a scenario "
                "gave up none of them, one, or all. Other choices might cost less."
            )
        if self._options.strategy == "extensive":
            notes.append(
                "Requirements on a sample are solved by decomposition, whatever the strategy."
            )
        if self._task.by_gradient_steps:
            notes.append(
                "The requirements tie the scenarios together, so the gradient steps ran on the "
                "default method's samples, and the gap bound stands in for Hotelling's test."
            )
        prices = solution.prices.requirements
        levels = oracle.meter.levels(
            solution.measured, oracle.without_floors(prices) if len(prices) else None
        )
        return replace(solution, levels=levels, notes=(*solution.notes, *notes))

    def _new_solver(self, finer: float) -> ScenarioSolver:
        problem, options = self._task.problem, self._options
        if self._pricing is not None:
            return self._pricing.solver(options, finer)
        support = problem.uncertainty.support_size if options.method == "auto" else np.inf
        solves = usual_passes(problem, options) * min(support, 10**9)
        return ScenarioSolver(
            problem, options, solves, units=self._units.finer(finer) if finer > 1 else None
        )

    def _use(self, solver: ScenarioSolver) -> None:
        options, clock = self._options, self._clock
        parallel = solver.start(self._x[: len(solver.problem.c)], clock).parallel
        self._resources.close()
        workers = self._resources.enter_context(workers_for(solver, parallel, options, clock))
        self._solver, self._workers = solver, workers
        self._oracle = (
            RecourseOracle(solver, options, clock, workers, self._estimator)
            if self._pricing is None
            else RequirementOracle(self._pricing, solver, options, clock, workers)
        )

    def _attempt(self) -> str:
        run = self.run
        if self._options.method == "paper":
            message = solve_by_descent(run, self._x, self._certificate())
        else:
            message = self._race(run, self._oracle, self._x).message
        assert run.best is not None
        run.turn_to("verifying")
        claim = run.best.x, run.best.exact, self._oracle.evaluations, run.seed
        if fault := next(answer_faults(self._solver, *claim, self._clock), None):
            raise Stop(Status.STALLED, f"The answer failed its check: {fault}.")
        return message

    def _race(self, run: Run, oracle: RecourseOracle, start: Array, checks: bool = True) -> Round:
        problem, solver, family = self._task.problem, self._solver, self._solver.family
        form = ExtensiveForm(
            problem,
            whole_units(problem) if oracle.has_integers else solver.units,
            self._options.risk,
            solver.batch_size,
            family.block_part[family.column_block],
            runs_ahead=thread_count(self._options) > 1,
        )
        is_cost = np.isin(problem.random.target, (Target.q, Target.c))
        has_costs = bool(problem.c.any() or problem.q.any() or is_cost.any())
        entrants = partial(solvers_for, run, oracle, form, self._starts)
        return race(run, oracle, entrants, partial(criteria_for, oracle, has_costs, checks), start)

    def _certificate(self) -> Certificate | None:
        """Cuts need exact gradients, whichever estimator the paper's steps use."""
        if not self._options.bounds_paper_gap:
            return None
        oracle = self._oracle
        if self._options.risk is None:
            exact = replace(self._options, method="auto", gradient="dual")
            oracle = RecourseOracle(self._solver, exact, self._clock, self._workers)

        def bounds(run: Run, x: Array) -> OptimumBounds | None:
            self._race(run, oracle, x, checks=False)
            return run.bounds

        return Certificate(self.run, oracle, bounds)

    def _aside(self, problem: Problem, **changes: object) -> Solution:
        """A solve that answers a question about this one."""
        plain = {"tolerance": None, "rel_tolerance": None, "max_iterations": None}
        options = replace(self._options, method="auto", gradient="dual", **plain | changes)  # type: ignore[arg-type]
        solution = self._task.context.solve(problem, options)
        if solution.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            raise Stop(solution.status, solution.message)
        return solution

    def _require_bounded(self) -> None:
        """Following a descent until it is plainly endless would outrun the LP tolerances."""
        problem, units = self._task.problem, self._units
        sizes = {"min_samples": None, "max_samples": _RECESSION_SAMPLES}
        steepest = self._aside(recession_problem(problem, units.x), confidence=0.9999, **sizes)
        if steepest.x is not None:
            rounding = 1e-7 * (units.total_cost + np.abs(problem.c) @ np.abs(steepest.x))
            if steepest.interval[1] < -rounding:
                raise Stop.unbounded_along(problem.x_names[np.abs(steepest.x / units.x).argmax()])

    def _require_integer_decision(self) -> None:
        """The relaxation can be unbounded where no integer decision is feasible."""
        problem = self._task.problem
        if self.run.best is None and (problem.integer.any() or problem.integer_recourse):
            free = self._aside(without_costs(problem), risk=None)
            if (stop := in_place_of_unbounded(free)) is not None:
                raise stop

    def _require_attainable(self) -> None:
        """With no costs, the penalised minimum is above zero exactly if no decision will do."""
        nearest = self._aside(without_costs(self._task.problem), strategy="decomposition")
        if nearest.status is Status.INFEASIBLE:
            raise Stop(nearest.status, nearest.message)
