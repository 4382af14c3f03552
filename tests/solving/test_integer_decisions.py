"""Integer first stages, against enumeration and against extensive forms written by hand."""

import itertools
from concurrent.futures import Future

import numpy as np
import planning_models as planning
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import optimize

import pyomo_smc as smc
from pyomo_smc.reductions.gates import with_opening_rows
from pyomo_smc.reductions.implied import with_implied_rows

SOLVER = pyo.SolverFactory("smc_adaptive", seed=1, workers=1)
RNG = np.random.default_rng(3)
SITES, SHOPS = range(4), range(7)
RENT, SIZE = RNG.uniform(60, 140, 4), RNG.uniform(25, 50, 4)
FREIGHT, DEMANDS = RNG.uniform(0.5, 9, (4, 7)), RNG.normal(7, 5, (4, 7))


def depots(demands=DEMANDS, freight=FREIGHT, least=0):
    """Some demands are negative. With `least`, an open site must ship that much."""
    m = pyo.ConcreteModel()
    m.open = pyo.Var(SITES, within=pyo.Binary)
    m.ship = pyo.Var(SITES, SHOPS, within=pyo.NonNegativeReals)
    m.demand = smc.RandomParam(SHOPS, distribution=smc.Discrete(demands))
    m.room = pyo.Constraint(SITES, rule=lambda m, i: sum(m.ship[i, :]) <= SIZE[i] * m.open[i])
    m.meet = pyo.Constraint(SHOPS, rule=lambda m, j: sum(m.ship[:, j]) >= m.demand[j])
    if least:
        m.busy = pyo.Constraint(SITES, rule=lambda m, i: sum(m.ship[i, :]) >= least * m.open[i])
    shipping = sum(freight[pair] * m.ship[pair] for pair in m.ship)
    m.cost = pyo.Objective(expr=sum(RENT[i] * m.open[i] for i in SITES) + shipping)
    smc.declare_first_stage(m.open)
    return m


def best_depots(demands=DEMANDS, freight=FREIGHT, least=0):
    by_site, by_shop = np.kron(np.eye(4), np.ones(7)), np.tile(np.eye(7), 4)
    rows = np.vstack([by_site, -by_site, -by_shop])

    def cost(x):
        limits = (np.concatenate([SIZE * x, -least * x, -demand]) for demand in demands)
        solved = [optimize.linprog(freight.ravel(), rows, each) for each in limits]
        return RENT @ x + np.mean([lp.fun if lp.success else np.inf for lp in solved])

    return min(map(cost, np.array(list(itertools.product((0, 1), repeat=4)))))


@pytest.mark.parametrize(
    "variant, rows",
    [({}, 28), ({"freight": FREIGHT - 2}, np.sum(FREIGHT >= 2)), ({"least": 24}, 0)],
    ids=["plain", "shipping too much pays", "shipping too much is forced"],
)
def test_implied_rows_keep_the_optimum(variant, rows):
    problem, best = smc.extract(depots(**variant)), best_depots(**variant)
    assert len(with_implied_rows(problem).h) - len(problem.h) == rows
    for options in ({"strategy": "extensive"}, {"strategy": "decomposition", "engine": "batch"}):
        report = SOLVER.solve(depots(**variant), **options).report
        assert report.exact
        assert report.objective == approx(best, rel=1e-8)


def stocked_depots(whole):
    """Stock is kept only where a depot is open, and some of it spoils."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(5)
    needs, fresh = rng.gamma(2, 3, (5, 7)), rng.choice([0, 0.35, 0.9, 1.2], (5, 4))
    m.open = pyo.Var(SITES, within=pyo.Binary)
    m.stock = pyo.Var(SITES, within=pyo.NonNegativeIntegers if whole else pyo.NonNegativeReals)
    m.ship = pyo.Var(SITES, SHOPS, within=m.stock[0].domain)
    m.lost = pyo.Var(SHOPS, within=pyo.NonNegativeReals)
    m.w = smc.RandomParam(range(11), distribution=smc.Discrete(np.hstack([needs, fresh])))
    m.kept = pyo.Constraint(SITES, rule=lambda m, i: m.stock[i] <= SIZE[i] * m.open[i])
    m.room = pyo.Constraint(SITES, rule=lambda m, i: sum(m.ship[i, :]) <= m.w[7 + i] * m.stock[i])
    m.meet = pyo.Constraint(SHOPS, rule=lambda m, j: sum(m.ship[:, j]) + m.lost[j] >= m.w[j])
    keeping = sum(RENT[i] / 2 * m.open[i] + 1.3 * m.stock[i] for i in SITES)
    shipping = sum(FREIGHT[pair] * m.ship[pair] for pair in m.ship)
    m.cost = pyo.Objective(expr=keeping + shipping + 31 * sum(m.lost.values()))
    smc.declare_first_stage(m.open, m.stock)
    return m


@pytest.mark.parametrize("whole", [False, True])
def test_implied_rows_reach_through_stock_to_the_binary_that_allows_it(whole):
    m = stocked_depots(whole)
    problem, form = smc.extract(m), smc.extensive_form(m)
    added = with_implied_rows(problem).T[len(problem.h) :]
    assert added.shape[0] == 28
    assert {problem.x_names[j][:4] for j in added.indices} == {"open"}
    pyo.SolverFactory("appsi_highs").solve(form, options={"mip_rel_gap": 1e-9})
    best = pyo.value(next(form.component_data_objects(pyo.Objective, active=True)))
    assert SOLVER.solve(m, rel_tolerance=1e-8).report.objective == approx(best, rel=1e-7)


@pytest.mark.parametrize("strategy", ["decomposition", "extensive"])
def test_one_big_m_row_for_many_binaries_is_split(strategy):
    """Shops are tied to open sites, all at one rent. A site pays for its load above 20."""
    m, loads = pyo.ConcreteModel(), np.random.default_rng(6).gamma(3, 2.5, (6, len(SHOPS)))
    m.open, m.tied = pyo.Var(SITES, within=pyo.Binary), pyo.Var(SITES, SHOPS, within=pyo.Binary)
    m.load_of = smc.RandomParam(SHOPS, distribution=smc.Discrete(loads))
    m.over = pyo.Var(SITES, within=pyo.NonNegativeReals)
    m.once = pyo.Constraint(SHOPS, rule=lambda m, j: sum(m.tied[:, j]) == 1)
    m.only = pyo.Constraint(SITES, rule=lambda m, i: 100 * m.open[i] >= sum(m.tied[i, :]))
    m.room = pyo.Constraint(
        SITES, rule=lambda m, i: sum(m.load_of[j] * m.tied[i, j] for j in SHOPS) <= 20 + m.over[i]
    )
    freight = sum(FREIGHT[pair] * m.tied[pair] for pair in m.tied)
    m.cost = pyo.Objective(expr=17.5 * sum(m.open.values()) + freight + 2.1 * sum(m.over.values()))
    smc.declare_first_stage(m.open, m.tied)
    plans = np.eye(len(SITES))[list(itertools.product(SITES, repeat=len(SHOPS)))]
    over = (np.einsum("sj,pji->psi", loads, plans) - 20).clip(0).sum(axis=2).mean(axis=1)
    costs = 17.5 * plans.any(axis=1).sum(axis=1) + np.einsum("pji,ij->p", plans, FREIGHT)
    problem = smc.extract(m)
    assert len(with_opening_rows(problem).b) == len(problem.b) + len(m.tied)
    report = SOLVER.solve(m, strategy=strategy).report
    assert report.objective == approx(min(costs + 2.1 * over), rel=1e-8)


def test_many_continuous_columns_reach_a_block_as_their_sums():
    """The cheapest suppliers fill each of two newsvendors' orders."""
    m, rng = pyo.ConcreteModel(), np.random.default_rng(2)
    prices, needs = rng.uniform(1, 4, (2, 40)), rng.uniform(20, 90, (11, 2))
    m.buy = pyo.Var(range(2), range(40), bounds=(0, 2.5))
    m.need = smc.RandomParam(range(2), distribution=smc.Discrete(needs))
    m.short = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.meet = pyo.Constraint(
        range(2), rule=lambda m, k: 0.9 * sum(m.buy[k, :]) + m.short[k] >= m.need[k]
    )
    buying = sum(prices[pair] * m.buy[pair] for pair in m.buy)
    m.cost = pyo.Objective(expr=buying + 7.3 * sum(m.short.values()))
    smc.declare_first_stage(m.buy)
    best, steps = 0.0, 2.5 * np.arange(41)
    for price, need in zip(prices, needs.T, strict=True):
        kinks = np.append(steps, need / 0.9)
        paid = np.interp(kinks, steps, np.append(0, 2.5 * np.sort(price).cumsum()))
        best += min(paid + 7.3 * (need[:, None] - 0.9 * kinks).clip(0).mean(axis=0))
    report = SOLVER.solve(m, strategy="decomposition").report
    assert "tenders" in report.algorithm
    assert report.objective == approx(best, rel=1e-8)
    assert len(report.decision) == 80


def shifts(needs):
    """Six shifts of four hours around a cycle of six."""
    m, hours = pyo.ConcreteModel(), range(6)
    m.staff = pyo.Var(hours, within=pyo.NonNegativeIntegers, bounds=(0, 4))
    m.short = pyo.Var(hours, within=pyo.NonNegativeReals)
    m.need = smc.RandomParam(hours, distribution=smc.Discrete(needs))

    @m.Constraint(hours)
    def cover(m, h):
        return 0.9 * sum(m.staff[(h - k) % 6] for k in range(4)) + m.short[h] >= m.need[h]

    wages = sum((10 + h / 3) * m.staff[h] for h in hours)
    m.cost = pyo.Objective(expr=wages + 7.3 * sum(m.short.values()))
    smc.declare_first_stage(m.staff)
    return m


@pytest.mark.parametrize("strategy", ["decomposition", "extensive"])
def test_tenders_keep_the_optimum_and_stay_out_of_the_report(strategy):
    needs = np.random.default_rng(0).uniform(1, 11, (9, 6))
    rosters = np.array(list(itertools.product(range(5), repeat=6)))
    on_duty = 0.9 * sum(np.roll(rosters, k, axis=1) for k in range(4))
    short = np.maximum(needs[:, None] - on_duty, 0).mean(axis=0).sum(axis=1)
    costs = rosters @ (10 + np.arange(6) / 3) + 7.3 * short
    m = shifts(needs)
    report = SOLVER.solve(m, strategy=strategy, warmstart=True).report
    assert "tenders" in report.algorithm
    assert report.objective == approx(costs.min(), rel=1e-9)
    assert list(report.decision.values()) == list(rosters[costs.argmin()])


@pytest.mark.parametrize("penalty", [None, 1e9])
@pytest.mark.parametrize("make", [planning.flows, planning.assignment, planning.cash])
def test_the_tree_is_exact_with_feasibility_cuts_and_with_penalties(make, penalty):
    family = make(np.random.default_rng(2))
    best = planning.optimum(family, integer=True)
    assert (
        planning.outcome_of(family, best, "integer", penalty, strategy="decomposition") == "right"
    )


@pytest.mark.parametrize("strategy", ["decomposition", "extensive"])
def test_integer_and_continuous_columns_together(strategy):
    family, risk = planning.storage(np.random.default_rng(0)), smc.CVaR(0.7, 0.8)
    report = SOLVER.solve(planning.build(family, 1e6, True), risk=risk, strategy=strategy).report
    assert report.exact
    assert report.objective == approx(planning.optimum(family, risk, True), rel=1e-7)


@pytest.mark.parametrize("strategy, steps", [("decomposition", 12), ("extensive", 2)])
def test_an_early_stop_has_an_integer_decision_and_a_bound_that_holds(strategy, steps):
    family = planning.flows(np.random.default_rng(2))
    m = planning.build(family, 80, True)
    best = SOLVER.solve(m).report.objective
    report = SOLVER.solve(m, strategy=strategy, max_iterations=steps).report
    assert report.status == "iteration_limit"
    cost = smc.evaluate(m).objective
    assert all(value == round(value) for value in report.decision.values())
    assert cost - best <= report.gap_bound * (1 + 1e-9) < np.inf


@pytest.mark.parametrize("strategy", ["decomposition", "extensive"])
def test_a_region_without_integer_points_is_infeasible(strategy):
    m = depots()
    m.odd = pyo.Constraint(expr=2 * sum(m.open.values()) == 5)
    report = SOLVER.solve(m, strategy=strategy, load_solutions=False).report
    assert (report.status, report.message[:19]) == ("infeasible", "No integer decision")


def test_a_tree_whose_first_decision_comes_between_two_of_scips_stages():
    """Found by a search of small models. The extensive form is the truth."""
    m, outcomes = pyo.ConcreteModel(), [[6.46, 1.33, 1.58], [6.41, 0, 0]]
    m.open, m.stock = pyo.Var([0, 1], within=pyo.Binary), pyo.Var([0, 1], bounds=(0, None))
    m.w = smc.RandomParam(range(3), distribution=smc.Discrete(outcomes, [0.668, 0.332]))
    m.sold = pyo.Var([0, 1], bounds=(0, m.w[0]))
    m.kept = pyo.Constraint(expr=m.stock[0] + m.stock[1] <= 74.59 * m.open[0])
    m.uneven = pyo.Constraint(expr=m.stock[1] - m.stock[0] <= 32.67 * m.open[1])
    m.made = pyo.Constraint([0, 1], rule=lambda m, i: 0.41 * m.sold[i] <= m.w[i + 1] * m.stock[i])
    first = 3.35 * m.open[0] + 1.43 * m.stock[0] + 4.59 * m.open[1] + 1.89 * m.stock[1]
    m.cost = pyo.Objective(expr=first - 4.3619 * m.sold[0] - 6.5111 * m.sold[1])
    smc.declare_first_stage(m.open, m.stock)
    cuts, form = (
        SOLVER.solve(m, risk=smc.CVaR(0.7, 0.5), strategy=strategy).report
        for strategy in ("decomposition", "extensive")
    )
    assert cuts.objective == approx(form.objective, rel=1e-8)


def test_a_failure_of_scip_is_a_status(monkeypatch):
    def fail(search):
        (future := Future()).set_exception(Exception("SCIP: error in LP solver!"))
        return future

    monkeypatch.setattr("pyomo_smc.backends.scip.in_background", fail)
    report = SOLVER.solve(stocked_depots(whole=False), strategy="decomposition").report
    assert report.status == "stalled" and "big-M" in report.message
