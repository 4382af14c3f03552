"""The solvers of samples with integer recourse, against a closed form."""

import itertools

import numpy as np
import pyomo.environ as pyo
from closed_forms import solve
from scipy import stats

import pyomo_smc as smc
from pyomo_smc.methods.saa.integer.envelopes import Envelopes
from pyomo_smc.recourse.oracle import RecourseOracle

FREIGHT = stats.norm([20, 45], [4, 6])
PRICES, LOAD, HIRE = np.array([1.0, 1.4]), 6, 13


def depots():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], within=pyo.Integers, bounds=(0, 70))
    m.trucks = pyo.Var([0, 1], within=pyo.NonNegativeIntegers)
    m.freight = smc.RandomParam([0, 1], distribution=FREIGHT)
    m.carry = pyo.Constraint([0, 1], rule=lambda m, d: m.x[d] + LOAD * m.trucks[d] >= m.freight[d])
    m.cost = pyo.Objective(expr=sum(PRICES[d] * m.x[d] + HIRE * m.trucks[d] for d in (0, 1)))
    smc.declare_first_stage(m.x)
    return m


def cost(x):
    return PRICES @ x + HIRE * FREIGHT.sf(x + LOAD * np.arange(15)[:, None]).sum()


def keeps_its_promises(report):
    best = min(map(cost, np.array(list(itertools.product(range(15, 30), range(40, 55))))))
    true = cost(np.array(list(report.decision.values())))
    return true - best <= report.gap_bound and report.interval[0] < true < report.interval[1]


def test_the_extensive_forms_of_replicates_bound_the_gap():
    report = solve(depots(), strategy="extensive", tolerance=8, max_samples=64)
    assert report.status == "optimal" and "extensive form" in report.algorithm
    assert keeps_its_promises(report)


def test_the_envelopes_bound_each_replicate(monkeypatch):
    made, replicates = [], Envelopes.replicates

    def recorded(envelopes, first_decrease):
        made[:] = replicates(envelopes, first_decrease)
        return made

    monkeypatch.setattr(Envelopes, "replicates", recorded)
    monkeypatch.setattr("pyomo_smc.methods.saa.plan._SMALL_SAMPLES_DELAY", np.inf)
    monkeypatch.setattr("pyomo_smc.methods.saa.plan._BISECTED_COLUMNS", 0)
    report = solve(depots(), tolerance=5)
    assert report.status == "optimal" and keeps_its_promises(report)
    grid = [np.array([a, b], float) for a in range(19, 25) for b in range(43, 48)]
    for each in made[:1]:
        least = min(each.passes.value(each.passes.at(x)) for x in grid)
        assert least - 5 < each.lower <= least + 1e-9
    assert len(made) > 1


def test_no_scenario_mip_is_solved_at_the_fractional_start(monkeypatch):
    """There they can take minutes."""
    tried, estimate = [], RecourseOracle.estimate

    def watched(oracle, x, *arguments, **named):
        tried.append(x)
        return estimate(oracle, x, *arguments, **named)

    monkeypatch.setattr(RecourseOracle, "estimate", watched)
    m = depots()
    smc.declare_random(m.freight, stats.norm([20.4, 45.3], [4, 6]))
    solve(m, max_iterations=1)
    assert list(tried[0]) == [21, 46]
