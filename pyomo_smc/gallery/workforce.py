"""Five years of hiring and training, decided year by year as people leave and the work drifts."""

from typing import Any

import pyomo.environ as pyo
from scipy import stats

import pyomo_smc as smc

GRADES = ["junior", "senior"]
STAFF = {"junior": 40, "senior": 60}
OUTPUT = {"junior": 0.6, "senior": 1.0}
STAY = {"junior": stats.uniform(0.7, 0.2), "senior": stats.uniform(0.8, 0.15)}
WAGE = {"junior": 40, "senior": 55}  # All money is in thousands.
HIRING, TRAINING, CONTRACTOR = 8, 15, 130
WORK, GROWTH, COURSE_PLACES = 85, 4, 15


def build_model(years: int = 5, drift: float = 8) -> pyo.ConcreteModel:
    """Made-up figures. `drift` is the deviation of a year's growth in work."""
    m = pyo.ConcreteModel("workforce")

    def year(b: Any, t: int) -> None:
        b.staff = pyo.Var(GRADES, within=pyo.NonNegativeReals)
        b.cost = pyo.Expression(expr=0)
        if t == 0:
            b.start = pyo.Constraint(GRADES, rule=lambda b, g: b.staff[g] == STAFF[g])
        else:  # The year has passed: see who stayed and how much work there was.
            last = m.year[t - 1]
            b.stay = smc.RandomParam(GRADES, distribution=STAY)
            b.growth = smc.RandomParam(distribution=stats.norm(GROWTH, drift))
            b.contractors = pyo.Var(within=pyo.NonNegativeReals)
            moved = {"junior": last.hired - last.trained, "senior": last.trained}
            kept = {g: b.stay[g] * (last.staff[g] + moved[g]) for g in GRADES}
            b.flow = pyo.Constraint(GRADES, rule=lambda b, g: b.staff[g] == kept[g])
            work = WORK + sum(m.year[s].growth for s in range(1, t + 1))
            done = sum(OUTPUT[g] * b.staff[g] for g in GRADES)
            b.cover = pyo.Constraint(expr=done + b.contractors >= work)
            b.cost += sum(WAGE[g] * b.staff[g] for g in GRADES)
            b.cost += CONTRACTOR * b.contractors
        if t < years:  # Decide for the year to come.
            b.hired = pyo.Var(within=pyo.NonNegativeReals)
            b.trained = pyo.Var(bounds=(0, COURSE_PLACES))
            b.cost += HIRING * b.hired + TRAINING * b.trained

    m.year = smc.Stage(range(years + 1), rule=year)
    m.cost = pyo.Objective(expr=sum(b.cost for b in m.year.values()))
    return m
