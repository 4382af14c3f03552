"""Hundreds of independent blocks under one budget, against the Lagrangian closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest
from closed_forms import solve
from scipy import optimize, sparse, stats

import pyomo_smc as smc
from pyomo_smc.polyhedra import Polyhedron

COUNT, RNG = 300, np.random.default_rng(4)
MOST, BUY = RNG.uniform(20, 400, COUNT), RNG.uniform(1, 9, COUNT)
SELL, BUDGET = BUY * RNG.uniform(1.1, 3, COUNT), 0.3 * BUY @ MOST


def shop():
    m, items = pyo.ConcreteModel(), range(COUNT)
    m.order = pyo.Var(items, within=pyo.NonNegativeReals)
    m.demand = smc.RandomParam(items, distribution=stats.uniform(0, MOST))
    m.sold = pyo.Var(items, bounds=lambda m, i: (0, m.demand[i]))
    m.stock = pyo.Constraint(items, rule=lambda m, i: m.sold[i] <= m.order[i])
    m.budget = pyo.Constraint(expr=sum(BUY[i] * m.order[i] for i in items) <= BUDGET)
    m.cost = pyo.Objective(expr=sum(BUY[i] * m.order[i] - SELL[i] * m.sold[i] for i in items))
    smc.declare_first_stage(m.order)
    return m


def cost(orders):
    sold = np.minimum(orders, MOST)
    return BUY @ orders - SELL @ (sold - sold**2 / MOST / 2)


def true_gap(report):
    def orders(price):
        return MOST * (1 - (1 + price) * BUY / SELL).clip(0)

    best = orders(optimize.brentq(lambda price: BUY @ orders(price) - BUDGET, 0, 3))
    return cost(np.array(list(report.decision.values()))) - cost(best)


def test_the_first_bounds_of_the_replicates_meet_the_tolerance():
    report = solve(shop(), strategy="decomposition", workers=1)
    assert report.status == "optimal"
    assert 0 <= true_gap(report) <= report.gap_bound
    assert [step.phase for step in report.history].count("bound") == 1


def test_a_warm_up_bounds_the_gap():
    def stop(step):
        if step.sample_size > 256:
            raise KeyboardInterrupt

    report = solve(shop(), strategy="decomposition", workers=1, callback=stop)
    assert report.status == "interrupted"
    assert true_gap(report) <= report.gap_bound < 0.03 * abs(report.objective)


def test_rows_imply_bounds():
    """A row with a free column, as the third has, implies nothing."""
    A = sparse.csr_array([[2.0, 4, 0, 0], [-1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 0]])
    limits = np.array([-np.inf, -np.inf, -np.inf, 1.25]), np.array([10, -1.5, 7, np.inf])
    region = Polyhedron(A, *limits, np.array([1, 0, 0, -np.inf]), np.array([6, *[np.inf] * 3]))
    lower, upper = region.implied_bounds()
    assert lower == pytest.approx([1.5, 0, 0, -np.inf])
    assert upper == pytest.approx([5, 2, 4.5, np.inf])
