"""Beside what users write by hand: a few small extensive forms in HiGHS, on growing samples."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.appsi.solvers import Highs
from scipy import stats

import pyomo_smc as smc

from .harness import Bench, load_kernel, table, timed
from .kinds import KINDS
from .more_kinds import MORE_KINDS
from .unseen import UNSEEN

SECONDS = 10.0
_REPLICATES, _FIRST_SIZE, _GROWTH = 4, 8, 4
_CHOOSING, _JUDGING = 512, 4096
"""Fresh scenarios on which the script picks its decision, and on which both are compared."""


def run(bench: Bench) -> None:
    load_kernel()
    header = ["Model", "Ours", "Our cost over the script's", "Our gap bound", "The script's"]
    rows = map(compared, KINDS + MORE_KINDS + UNSEEN)
    table(f"Beside the textbook script, in {SECONDS:g} s", header, rows)


def compared(build: Callable[[], Any]) -> list[str]:
    model = build()
    theirs, lower = _script(model)
    solver = pyo.SolverFactory("smc_adaptive", seed=1, workers=1, time_limit=SECONDS)
    ours = timed(lambda: solver.solve(model, load_solutions=False).report)
    report = ours.answer
    cost, their_cost = (_cost(model, _JUDGING, each) for each in (report.decision, theirs))
    shares = np.array([cost - their_cost, report.gap_bound, their_cost - lower]) / abs(their_cost)
    ending = f"optimal in {ours.time}" if report.status == "optimal" else "stopped"
    return [build.__name__, ending, f"{shares[0]:+.2%}", *(f"{each:.2%}" for each in shares[1:])]


def _script(model: Any) -> tuple[dict[str, float], float]:
    """Its best decision, and its 95% lower bound. Only HiGHS's own time counts against it."""
    decisions, lower, left, size = list[dict[str, float]](), -math.inf, SECONDS, _FIRST_SIZE
    while left > SECONDS / 10:
        runs = [_solved(model, size, seed, left / _REPLICATES) for seed in range(_REPLICATES)]
        seconds, found, bounds = zip(*runs, strict=True)
        left, size = left - sum(seconds), _GROWTH * size
        decisions = [*decisions[-_REPLICATES:], *filter(None, found)]
        if not np.isfinite(bounds).all():
            break
        margin = stats.t.ppf(0.95, _REPLICATES - 1) * stats.sem(bounds)
        lower = max(lower, float(np.mean(bounds) - margin))
        if sum(seconds) > left:
            break
    return min(decisions, key=partial(_cost, model, _CHOOSING), default={}), lower


def _solved(model: Any, size: int, seed: int, seconds: float) -> tuple[float, dict, float]:
    form, highs = smc.extensive_form(model, samples=size, seed=size + seed), Highs()
    highs.config.load_solution, highs.config.time_limit = False, seconds
    highs.highs_options = {"threads": 1}
    highs.set_instance(form)
    spent, results, *_ = timed(lambda: highs.solve(form))
    is_mip = any(var.is_integer() for var in form.component_data_objects(pyo.Var))
    is_solved = results.termination_condition.name == "optimal"
    if results.best_feasible_objective is None or not (is_mip or is_solved):
        return spent, {}, -math.inf
    results.solution_loader.load_vars()
    values = {name: (x.value or 0.0, x.is_integer()) for name, x in form.x.items()}
    decision = {name: round(value) if whole else value for name, (value, whole) in values.items()}
    return spent, decision, results.best_objective_bound


def _cost(model: Any, samples: int, decision: dict[str, float]) -> float:
    if not decision:
        return math.inf
    return smc.evaluate(model, samples, seed=2, decision=decision, workers=1).objective
