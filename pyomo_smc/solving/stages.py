"""More than two stages: a listed tree as one extensive form, or else SDDP."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.errors import ModelError, NotStagewise
from pyomo_smc.limits import Clock, Status
from pyomo_smc.methods.closing import execute
from pyomo_smc.methods.run import Run, Solution
from pyomo_smc.methods.saa.race import GIVING_UP
from pyomo_smc.multistage.chain import Link, chain_of
from pyomo_smc.multistage.oracle import PolicyOracle
from pyomo_smc.multistage.outcomes import probes_of
from pyomo_smc.multistage.policies import CutPolicy, TreePolicy, fingerprint_of
from pyomo_smc.multistage.sddp import MOST_LISTED_PATHS, Sddp
from pyomo_smc.multistage.simulation import path_workers
from pyomo_smc.presolve.reformulations import first_stage_region, without_costs
from pyomo_smc.presolve.trees import is_listable, node_counts, scenario_tree, tree_problem
from pyomo_smc.problem import Problem, Target, staging_of
from pyomo_smc.solving.attempts import Task, solve_until_verified
from pyomo_smc.solving.claims import in_place_of_unbounded
from pyomo_smc.solving.deterministic import solve_known
from pyomo_smc.work import simplex_work

_LARGEST_FORM, _LARGEST_MIP = 1e7, 3e5
"""In nonzeros, rows and columns."""
_QUICK_FORM = 0.5
"""The work of an extensive form's LP under which SDDP is not tried first."""
_PIVOTS_A_ROW = 0.5
_NO_OPTIMUM = Status.INFEASIBLE, Status.UNBOUNDED


def solve_in_stages(task: Task) -> Solution:
    problem, options = task.problem, task.context.options
    count = staging_of(problem).count
    for name, value in ("method", "paper"), ("strategy", "lshaped"):
        if getattr(options, name) == value:
            raise ModelError(
                f"{name}={value!r} is for two stages, and the model has {count}. Use {name}='auto'."
            )
    rows, size = _form_size(problem)
    can_list = size <= _LARGEST_FORM and is_listable(problem)
    if options.risk is not None or options.strategy == "extensive":
        if not can_list:
            option = "strategy='extensive'" if options.risk is None else "risk"
            raise ModelError(
                f"With {count} stages, {option} needs a scenario tree that is small enough to "
                "list. Give each stage a few Discrete outcomes, or leave the option out."
            )
        return _by_extensive_form(task)
    form_work = simplex_work(_PIVOTS_A_ROW * rows, size) if can_list else math.inf
    is_quick = size <= _LARGEST_MIP if problem.integer_recourse else form_work < _QUICK_FORM
    if can_list and is_quick and options.strategy == "auto":
        return _by_extensive_form(task)
    try:
        chain = chain_of(problem)
    except NotStagewise:
        if not can_list:
            raise
        return _by_extensive_form(task)
    is_rival = options.strategy == "auto" and problem.uncertainty.support_size <= MOST_LISTED_PATHS
    first = _by_sddp(task, chain, form_work / 2 if is_rival else math.inf)
    if first.status is Status.UNBOUNDED and not can_list:
        return _if_feasible(task, first)
    is_open = first.status in (Status.STALLED, Status.UNBOUNDED)
    is_open |= is_rival and first.status in (*GIVING_UP, Status.LOCALLY_OPTIMAL)
    if not (can_list and is_open) or len(task.history or ()) == options.max_iterations:
        return first
    second = _by_extensive_form(task)
    best = first if second.x is None and second.status not in _NO_OPTIMUM else second
    return replace(
        best, status=second.status, message=second.message, work={**first.work, **second.work}
    )


def _if_feasible(task: Task, unbounded: Solution) -> Solution:
    """Cuts show a direction of descent, but not that any policy is feasible."""
    free = without_costs(task.problem)
    options = replace(task.context.options, tolerance=None, rel_tolerance=None)
    aside = Task(free, task.context._replace(options=options))
    if (stop := in_place_of_unbounded(_by_sddp(aside, chain_of(free), math.inf))) is None:
        return unbounded
    return replace(unbounded, status=stop.status, message=stop.message)


def _form_size(problem: Problem) -> tuple[float, float]:
    """The extensive form's rows, and its nonzeros, rows and columns together."""
    staging = staging_of(problem)
    nodes = np.array([float(min(count, 1e30)) for count in node_counts(problem)])
    copies = nodes[staging.rows - 1]
    terms = np.diff(problem.W.indptr) + np.diff(problem.T.indptr) + 1
    return float(copies.sum()), float(copies @ terms + nodes[staging.y - 1].sum())


def _by_extensive_form(task: Task) -> Solution:
    problem, context = task.problem, task.context
    equivalent = tree_problem(problem, scenario_tree(problem), context.options.risk)
    options = replace(context.options, risk=None, strategy="extensive")
    solution = solve_until_verified(
        task._replace(
            problem=equivalent.problem, context=context._replace(options=options), start=None
        )
    )
    solution = replace(solution, reductions=("the scenario tree as one program",), sample=None)
    if solution.x is None:
        return replace(solution, message=solution.message.replace("The first stage", "The tree"))
    policy, paths = TreePolicy.of(problem, equivalent, solution.x), len(equivalent.tree.nodes)
    message = solution.message.replace("the one scenario", f"a tree of {paths:,} paths")
    return replace(solution, x=policy.x, policy=policy, message=message, sample_size=paths)


def _by_sddp(task: Task, chain: list[Link], most_work: float) -> Solution:
    problem, (options, clock, _) = task.problem, task.context
    rng = np.random.default_rng(options.seed)
    probes = [probes_of(link.problem, rng) for link in chain]
    with path_workers(problem, options, clock) as workers:
        oracle = PolicyOracle(problem, probes, workers, clock)
        region, terms = first_stage_region(problem), (problem.constant, problem.sign, task.names)
        run = Run(oracle, region, options, clock, task.observer, *terms, most_work=most_work)
        run.history = [] if task.history is None else task.history
        solution = execute(run, Sddp(run, oracle, problem, chain, probes, workers).solve)
    if solution.status is Status.UNBOUNDED and _is_surely_bounded(problem, clock):
        message = (
            "No cut bounded the cost-to-go, though the problem is bounded. Give the Vars bounds."
        )
        return replace(solution, status=Status.STALLED, message=message)
    if solution.x is None:
        return solution
    futures = tuple(program.future for program in oracle.follower.programs)
    return replace(solution, policy=CutPolicy(solution.x, fingerprint_of(problem), futures))


def _is_surely_bounded(problem: Problem, clock: Clock) -> bool:
    """With random limits only, every path has the mean-value problem's directions of descent."""
    if np.isin(problem.random.target, (Target.T, Target.W, Target.q, Target.c)).any():
        return False
    relaxed = replace(problem, integer=np.zeros_like(problem.integer), integer_recourse=())
    return solve_known(relaxed, clock=clock)[0] is ProgramStatus.OPTIMAL
