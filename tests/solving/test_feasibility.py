"""Second stages that some decisions leave without a solution."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from closed_forms import solve
from scipy import stats

import pyomo_smc as smc
from pyomo_smc.limits import Status
from pyomo_smc.solving.attempts import _Attempts


def must_serve(demand, markets=1, most=None, pooled=False):
    m = pyo.ConcreteModel()
    m.first, m.second = smc.FirstStage(), smc.SecondStage()
    m.first.capacity = x = pyo.Var(range(1 if pooled else markets), bounds=(0, most))
    m.second.demand = smc.RandomParam(range(markets), distribution=demand)
    m.second.made = y = pyo.Var(range(markets), within=pyo.NonNegativeReals)
    m.second.limit = pyo.Constraint(
        list(x), rule=lambda b, j: (sum(y.values()) if pooled else y[j]) <= x[j]
    )
    m.second.serve = pyo.Constraint(range(markets), rule=lambda b, j: y[j] >= b.demand[j])
    m.cost = pyo.Objective(expr=2 * sum(x.values()) + sum(y.values()))
    return m


@pytest.mark.parametrize("engine", ["batch", "appsi"])
def test_the_rarest_scenario_is_served(engine):
    m = must_serve(smc.Discrete([1, 2, 50], [0.5, 0.5 - 1e-9, 1e-9]), markets=2)
    report = solve(m, engine=engine)
    assert report.exact
    assert list(report.decision.values()) == pytest.approx([50, 50])


@pytest.mark.parametrize("markets, pooled", [(1, False), (20, False), (20, True)])
def test_a_bounded_support_is_served_to_its_edge(markets, pooled):
    report = solve(must_serve(stats.uniform(5, 10), markets, pooled=pooled))
    assert report.status == "optimal"
    assert sum(report.decision.values()) == pytest.approx(15 * markets)
    assert any("Only a sample vouches" in note for note in report.notes)


def test_a_rare_outcome_of_a_vast_support_is_served():
    report = solve(must_serve(smc.Discrete([1, 2, 50], [0.5, 0.5 - 1e-9, 1e-9]), markets=30))
    assert report.status == "optimal"
    assert list(report.decision.values()) == pytest.approx([50] * 30)


@pytest.mark.parametrize(
    "demand, most",
    [(stats.norm(100, 20), None), (stats.poisson(4), None), (stats.uniform(5, 10), 14)],
)
def test_demand_that_cannot_be_served_names_the_row_and_the_way_out(demand, most):
    m = must_serve(demand, most=most)
    report = solve(m)
    assert report.status == "infeasible"
    assert "second.serve[0]" in report.message
    assert "slack" in report.message
    assert m.first.capacity[0].value is None


def test_a_big_m_switches_off_rows_with_unbounded_params():
    """Three jobs in a row. The relaxation breaks the big-M rows, though no real order does."""
    m, jobs, means, weights = pyo.ConcreteModel(), range(3), [9.0, 4.0, 6.5], [1.0, 2.0, 3.0]
    pairs = [(i, j) for i in jobs for j in jobs if i != j]
    m.takes = smc.RandomParam(jobs, distribution=stats.gamma(25, scale=[t / 25 for t in means]))
    m.before, m.end = pyo.Var(pairs, within=pyo.Binary), pyo.Var(jobs)
    m.rows = pyo.ConstraintList()
    for i, j in pairs:
        m.rows.add(m.before[i, j] + m.before[j, i] == 1)
        m.rows.add(m.end[j] >= m.end[i] + m.takes[j] - 90 * (1 - m.before[i, j]))
    for j in jobs:
        m.rows.add(m.end[j] >= m.takes[j])
    m.cost = pyo.Objective(expr=sum(weights[j] * m.end[j] for j in jobs))
    smc.declare_first_stage(m.before)
    report = solve(m)
    assert report.status == "optimal"
    assert report.objective == pytest.approx(2 * 4 + 3 * 10.5 + 19.5, rel=2e-3)  # Smith's rule.


@pytest.mark.parametrize("road", [stats.gamma(4, scale=5), stats.lognorm(0.5, scale=18)])
@pytest.mark.parametrize("big", [400, 1e6])
def test_a_binary_avoids_the_choice_that_fails_only_in_the_tail(road, big):
    """The road is quicker on average, but can miss the deadline. The train takes 30.5."""
    m = pyo.ConcreteModel()
    m.by_road, m.arrival = pyo.Var(within=pyo.Binary), pyo.Var(bounds=(0, 40))
    m.drive = smc.RandomParam(distribution=road)
    m.road = pyo.Constraint(expr=m.arrival >= m.drive - big * (1 - m.by_road))
    m.rail = pyo.Constraint(expr=m.arrival >= 30.5 - big * m.by_road)
    m.cost = pyo.Objective(expr=m.arrival)
    smc.declare_first_stage(m.by_road)
    report = solve(m)
    assert (report.status, report.decision) == ("optimal", {"by_road": 0})
    assert report.objective == pytest.approx(30.5)


def test_an_unbounded_relaxation_with_no_integer_decision_is_infeasible(monkeypatch):
    m = must_serve(smc.Discrete([8.2, 9.5]))
    m.first.crates, m.first.gift = pyo.Var(within=pyo.Integers), pyo.Var(bounds=(0, None))
    m.first.boxes = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    m.first.odd = pyo.Constraint(expr=2 * m.first.crates - 4 * m.first.boxes == 7)
    next(m.component_data_objects(pyo.Objective)).expr -= m.first.gift
    assert solve(m).status == "infeasible"
    m.first.odd.set_value(2 * m.first.crates - 4 * m.first.boxes == 6)
    assert solve(m).status == "unbounded"
    m.first.odd.set_value(2 * m.first.crates - 4 * m.first.boxes == 7)
    aside = _Attempts._aside

    def undecided(*arguments, **changes):
        found = aside(*arguments, **changes)
        return replace(found, status=Status.STALLED) if found.x is None else found

    monkeypatch.setattr(_Attempts, "_aside", undecided)
    report = solve(m)
    assert report.status == "stalled" and "unbounded if it is feasible" in report.message
