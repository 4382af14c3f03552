"""A status is a claim. Every solve passes through here, and keeps only the claim that it proved."""

from __future__ import annotations

import math
from dataclasses import replace

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import Solution
from pyomo_smc.options import Options
from pyomo_smc.problem import Problem
from pyomo_smc.statistics.levels import is_refuted

_UNPROVED = "No decision near this one was better"


def justified(solution: Solution, problem: Problem, options: Options) -> Solution:
    """`optimal` needs every level measured and kept, and a gap bound within the tolerance."""
    by_name = {level.name: level for level in solution.levels}
    levels = tuple(by_name[each.name] for each in problem.requirements if each.name in by_name)
    solution = replace(solution, levels=() if solution.x is None else levels)
    if solution.status not in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL):
        if solution.x is not None and problem.requirements:
            note = "The requirements are not confirmed" + ": see each level" * bool(levels)
            solution = replace(
                solution, notes=(f"{note}.", *(n for n in solution.notes if not n.startswith(note)))
            )
        return replace(solution, exact=False)
    faults = [f"{level}" for level in levels if is_refuted(level)]
    faults += [
        f"{each.name} was not measured" for each in problem.requirements if each.name not in by_name
    ]
    if faults:
        message = f"The answer failed its check: {faults[0]}."
        return replace(
            solution, status=Status.STALLED, message=message, gap_bound=math.inf, exact=False
        )
    is_published_rule = options.method == "paper" and not options.bounds_paper_gap
    if solution.gap_bound <= solution.tolerance or is_published_rule:
        return replace(solution, status=Status.OPTIMAL)
    if solution.status is Status.LOCALLY_OPTIMAL:
        return replace(solution, exact=False)
    lacking = (
        "no gap bound is known"
        if solution.gap_bound == math.inf
        else "the gap bound is over the tolerance"
    )
    return replace(
        solution, status=Status.LOCALLY_OPTIMAL, message=f"{_UNPROVED}, but {lacking}.", exact=False
    )


def in_place_of_unbounded(free: Solution) -> Stop | None:
    """A direction of descent proves nothing until the same problem with no costs has a decision.

    None if `free`, the solution of that problem, has shown one.
    """
    if free.status in (Status.OPTIMAL, Status.LOCALLY_OPTIMAL):
        return None
    doubt = "The model is unbounded if it is feasible, which was not shown. "
    return Stop(free.status, doubt * (free.status is not Status.INFEASIBLE) + free.message)
