"""The recourse for one outcome."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from pyomo_smc.errors import ModelError
from pyomo_smc.keywords import takes_options
from pyomo_smc.limits import Clock, Status
from pyomo_smc.modeling.decisions import (
    first_stage_cost,
    load_values,
    read_beginning,
    read_decision,
    read_outcome,
)
from pyomo_smc.modeling.extraction import Extraction, extract_model
from pyomo_smc.modeling.scenario_names import named_outcome
from pyomo_smc.multistage.simulation import path_costs
from pyomo_smc.options import Options
from pyomo_smc.problem import staging_of
from pyomo_smc.recourse.evaluation import solve_recourse
from pyomo_smc.reporting.display import Page, Result, TextTable, number, values_table
from pyomo_smc.service.levels import failing_in
from pyomo_smc.service.rows import by_recourse, without
from pyomo_smc.solving.following import keep_policy, policy_for
from pyomo_smc.streams import STREAMS

logger = logging.getLogger(__name__)

_OPTIONS = ("recourse_solver", "load_solutions")


@dataclass(frozen=True, repr=False)
class Scenario(Result):
    """What `solve_scenario` returns. Unless `status` is "optimal", `recourse` is empty."""

    status: str
    message: str
    objective: float
    first_stage_cost: float
    recourse_cost: float
    recourse: dict[str, float]

    def _page(self) -> Page:
        costs = [
            ("Objective", number(self.objective)),
            ("First stage", number(self.first_stage_cost)),
            ("Recourse", number(self.recourse_cost)),
        ]
        tables = [TextTable(costs), values_table(("Recourse", "Value"), self.recourse)]
        return Page(f"{self.status.capitalize()}: {self.message}", tables)


@takes_options(_OPTIONS)
def solve_scenario(
    model: Any, values: Any, *, recourse_solver: str = "highs", load_solutions: bool = True
) -> Scenario:
    """Load the best recourse for one outcome, given the first-stage Vars' present values.

    Parameters
    ----------
    model : ConcreteModel
        An annotated model. Its Params are not changed. With more than two stages, the last
        solve's policy is followed.
    values : mapping, list of pairs, or name
        A number for every random Param, by name or by component. An indexed Param takes a dict, a
        pandas object or a sequence. Or the name of a scenario, as `to_frame` shows it. With
        more than two stages, those of the first few stages will do: their Vars are then given.
    load_solutions : bool, default True
        Load the recourse into the second-stage Vars.

    Returns
    -------
    Scenario
        The status, the costs and the second-stage values by name.

    Examples
    --------
    >>> import pyomo_smc as smc
    >>> from pyomo_smc.examples import newsvendor
    >>> m = newsvendor()
    >>> m.order.value = 100
    >>> round(smc.solve_scenario(m, {"demand": 70}).objective), round(m.sold.value)
    (110, 70)
    """
    settings = Options.among(locals(), _OPTIONS)
    extraction = extract_model(model, average_costs=False)
    problem = extraction.problem
    if problem.staging is not None:
        return _along_path(model, extraction, values, settings)
    if (outcome := named_outcome(extraction, values)) is None:
        outcome = read_outcome(extraction, values)
    x = read_decision(extraction)
    static, others = by_recourse(problem)
    if others:
        raise ModelError(
            f"solve_scenario cannot keep the requirement on {others[0].name}, which ties this "
            "outcome's recourse to that of others. Use evaluate with watch=, and its to_frame()."
        )
    cost, y, cause = solve_recourse(without(problem, static), x, outcome, settings)

    if y is not None:
        status, message = Status.OPTIMAL, "This is the best recourse for the outcome."
        if failing := failing_in(problem, x, outcome):
            more = f" and {len(failing) - 1} more" * (len(failing) > 1)
            message += f" It is one of those that break {failing[0]}{more}."
    elif cost == math.inf:
        status, message = Status.INFEASIBLE, cause
    else:
        status, message = Status.UNBOUNDED, "The second stage can improve without end."

    if settings.load_solutions and y is None:
        with STREAMS:
            logger.warning("No recourse was loaded (%s). %s", status.value, message)
    elif settings.load_solutions:
        load_values([*extraction.x_vars, *extraction.y_vars], np.concatenate([x, y]))
    objective, first_stage = float(problem.sign * cost) + 0.0, first_stage_cost(problem, x)
    recourse = {} if y is None else dict(zip(problem.y_names, (y + 0.0).tolist(), strict=True))
    return Scenario(
        status.value, message, objective, first_stage, objective - first_stage, recourse
    )


def _along_path(model: Any, extraction: Extraction, values: Any, settings: Options) -> Scenario:
    problem, x = extraction.problem, read_decision(extraction)
    staging = staging_of(problem)
    outcome, stages = named_outcome(extraction, values), staging.count
    if outcome is None:
        outcome, stages = read_beginning(extraction, values)
    policy, notes = policy_for(model, None, problem, x, settings)
    y, dead_ends = policy.follower(problem)(outcome[None], Clock(), stages)
    first_stage, is_decided = first_stage_cost(problem, x), staging.y <= stages
    if dead_ends:
        message = f"The policy has no decision at stage {dead_ends[0].stage + 1} for these values."
        if settings.load_solutions:
            with STREAMS:
                logger.warning("No recourse was loaded (infeasible). %s", message)
        worst = problem.sign * math.inf
        return Scenario(Status.INFEASIBLE.value, message, worst, first_stage, worst, {})
    message = f"These are the policy's decisions up to stage {stages} of {staging.count}."
    cost = path_costs(problem, x, y, problem.random.values(outcome[None]))[0] + problem.constant
    objective = float(problem.sign * cost) + 0.0 if stages == staging.count else math.nan
    decided = (y[0, is_decided] + 0.0).tolist()
    if settings.load_solutions:
        keep_policy(model, policy)
        for var in compress(extraction.y_vars, ~is_decided):  # An earlier path's would mislead.
            var.set_value(None)
        variables = [*extraction.x_vars, *compress(extraction.y_vars, is_decided)]
        load_values(variables, np.append(x, decided))
    recourse = dict(zip(compress(problem.y_names, is_decided), decided, strict=True))
    message = " ".join([message, *notes])
    return Scenario(
        Status.OPTIMAL.value, message, objective, first_stage, objective - first_stage, recourse
    )
