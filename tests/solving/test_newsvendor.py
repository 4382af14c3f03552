"""Sampled solves against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest
from closed_forms import BEST_ORDER, normal_newsvendor_cost, solve
from newsvendor import build_model
from scipy import stats

import pyomo_smc as smc

DEMANDS = {
    "normal": (stats.norm(100, 20), {"abs": 1}),
    "lognormal": (stats.lognorm(0.8, scale=100), {"rel": 0.02}),
    "poisson": (stats.poisson(100), {"rel": 0.02}),
}


@pytest.mark.parametrize("scale, shift", [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e9), (1e-6, 1e9)])
@pytest.mark.parametrize("name", DEMANDS)
def test_the_order_is_the_quantile_in_any_units(name, scale, shift):
    demand, allowed = DEMANDS[name]
    m = build_model(demand, scale, 3 * scale)
    m.first.cost.expr += shift
    assert solve(m).status == "optimal"
    assert m.first.order.value == pytest.approx(demand.ppf(2 / 3), **allowed)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_quantities_may_be_tiny_or_huge(unit):
    m = build_model(stats.norm(100 * unit, 20 * unit))
    assert solve(m).status == "optimal"
    assert m.first.order.value / unit == pytest.approx(BEST_ORDER, abs=1)


def test_an_optimum_of_zero():
    m = build_model()
    m.first.cost.expr -= normal_newsvendor_cost(BEST_ORDER)
    report = solve(m)
    assert report.status == "optimal"
    assert report.interval[0] < 0 < report.interval[1]
    assert "near zero" in solve(m, rel_tolerance=1e-6).message


@pytest.mark.parametrize("sampling", ["sobol", "lhs", "iid"])
def test_the_tolerance_holds_for_the_interval_and_the_gap(sampling):
    report = solve(build_model(), tolerance=0.3, sampling=sampling)
    assert report.status == "optimal"
    assert max(report.interval[1] - report.interval[0], report.gap_bound) <= 0.3


def test_the_interval_and_the_gap_bound_hold_in_nine_of_ten_runs():
    m, held = build_model(), []
    for seed in range(60):
        report = solve(m, seed, workers=1)
        cost = normal_newsvendor_cost(m.first.order.value)
        gap = cost - normal_newsvendor_cost(BEST_ORDER)
        held.append((report.interval[0] <= cost <= report.interval[1], gap <= report.gap_bound))
    assert np.mean(held, axis=0).min() >= 0.9


@pytest.mark.parametrize("chance", [1e-3, 1e-7])
def test_a_rare_large_loss_is_not_missed(chance):
    m = build_model()
    m.second.loss = smc.RandomParam(
        distribution=smc.Discrete([0, 50 / chance], [1 - chance, chance])
    )
    m.second.cost.expr += m.second.loss
    report = solve(m)
    assert report.interval[0] <= normal_newsvendor_cost(m.first.order.value) + 50
    assert report.interval[1] >= normal_newsvendor_cost(m.first.order.value) + 50


def test_a_sample_without_variance_is_not_taken_for_certainty():
    m = build_model()
    m.first.order.setub(1)
    report = solve(m)
    assert (report.status, report.exact) == ("optimal", False)
    assert report.interval[0] < normal_newsvendor_cost(1) < report.interval[1]


def test_cvar_orders_less():
    m = build_model()
    report = solve(m, risk=smc.CVaR(0.9, 1.0))
    assert report.status == "optimal"
    assert m.first.order.value == pytest.approx(69.98, abs=1)


@pytest.mark.parametrize("risk", [None, smc.CVaR(0.8, 0.5)])
def test_maximising_mirrors_minimising(risk):
    twin = build_model()
    for objective in (twin.first.cost, twin.second.cost):
        objective.expr, objective.sense = -objective.expr, pyo.maximize
    loss, profit = solve(build_model(), risk=risk), solve(twin, risk=risk)
    assert profit.decision == loss.decision
    assert profit.interval == (-loss.interval[1], -loss.interval[0])
    assert profit.gap_bound == loss.gap_bound


def test_whole_papers():
    m = build_model()
    m.first.order.domain = pyo.NonNegativeIntegers
    report = solve(m)
    costs = normal_newsvendor_cost(np.arange(200))
    assert report.status == "optimal"
    assert m.first.order.value == costs.argmin()


def test_a_price_that_makes_every_paper_pay_is_unbounded():
    m = build_model()
    m.second.salvage = smc.RandomParam(distribution=stats.uniform(0.6, 1))
    m.second.cost.expr -= m.second.salvage * (m.first.order - m.second.sold)
    report = solve(m)
    assert report.status == "unbounded"
    assert "first.order" in report.message


def test_an_optimum_far_beyond_the_data_is_not_called_unbounded():
    demands, chances = np.array([1, 2, 1e7]), [0.5, 0.5 - 1e-6, 1e-6]
    m = build_model(smc.Discrete(demands, chances), cost=1e-7)
    assert solve(m).status == "optimal"
    assert m.first.order.value == pytest.approx(1e7)


def many_papers(count, domain):
    m, papers = pyo.ConcreteModel(), range(count)
    m.order = pyo.Var(papers, within=domain)
    m.demand = smc.RandomParam(papers, distribution=stats.norm(100, 20))
    m.sold = pyo.Var(papers, bounds=lambda m, j: (None, m.demand[j]))
    m.stock = pyo.Constraint(papers, rule=lambda m, j: m.sold[j] <= m.order[j])
    m.cost = pyo.Objective(expr=sum(m.order.values()) - 3 * sum(m.sold.values()))
    smc.declare_first_stage(m.order)
    return m


def test_many_sources_do_not_inflate_the_interval():
    """Their median outcome costs less than any sampled one, which is no sign of a rare event."""
    m = many_papers(300, pyo.Reals)
    evaluation = smc.evaluate(m, 4096, seed=1, decision={var.name: 108 for var in m.order.values()})
    low, high = evaluation.interval
    assert low < 300 * normal_newsvendor_cost(108) < high < low + 0.02 * evaluation.costs.std()


def test_many_whole_orders_are_within_their_gap_bound():
    report = solve(many_papers(20, pyo.NonNegativeIntegers))
    orders = np.array(list(report.decision.values()))
    gaps = normal_newsvendor_cost(orders) - normal_newsvendor_cost(np.arange(200)).min()
    assert report.status == "optimal"
    assert np.array_equal(orders, orders.round())
    assert gaps.sum() <= report.gap_bound


@pytest.mark.parametrize("seed", range(3))
def test_samples_that_miss_the_loss_which_bounds_the_problem_leave_no_trace(seed):
    m = pyo.ConcreteModel()
    m.cover, m.net = pyo.Var(bounds=(0, None)), pyo.Var()
    m.claim = smc.RandomParam(distribution=smc.Discrete([0, 3e5], [1 - 1e-5, 1e-5]))
    m.fee = smc.RandomParam(distribution=stats.uniform(1, 1))
    m.account = pyo.Constraint(expr=m.net >= (m.claim - m.fee) * m.cover)
    m.cost = pyo.Objective(expr=m.net)
    smc.declare_first_stage(m.cover)
    report = pyo.SolverFactory("smc_adaptive").solve(m, seed=seed).report
    assert (report.status, report.decision["cover"]) == ("optimal", pytest.approx(0, abs=1e-6))
