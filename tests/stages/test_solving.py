"""More than two stages, against extensive forms, closed forms and a dynamic program."""

import copy
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from staged_models import KINDS, StagedFamily, cooling, savings

import pyomo_smc as smc

PLUS = pyo.NonNegativeReals


def solve(model, **options):
    return pyo.SolverFactory("smc_adaptive").solve(model, **{"seed": 1} | options).report


def stock(weeks=4, lead=0, items=1, demand=None, scale=25.0):
    """A base stock is optimal, so each week is a newsvendor over the lead time's gamma demand."""
    m, T, I = pyo.ConcreteModel(), range(1, weeks + 1), range(items)  # noqa: E741
    m.order, m.held, m.owed = (pyo.Var(T, I, within=PLUS) for _ in range(3))
    m.d = smc.RandomParam(T, I, distribution=demand or stats.gamma(4, scale=scale))

    def flow(m, t, i):
        before = m.held[t - 1, i] - m.owed[t - 1, i] if t > 1 else 0
        arrived = m.order[t - lead, i] if t > lead else 0
        return m.held[t, i] - m.owed[t, i] == before + arrived - m.d[t, i]

    m.flow = pyo.Constraint(T, I, rule=flow)
    m.cost = pyo.Objective(expr=sum(m.held.values()) + 9 * sum(m.owed.values()))
    for t in T:
        smc.declare_stage(t, m.order[t, :])
        smc.declare_stage(t + 1, m.d[t, :], m.held[t, :], m.owed[t, :])
    shape = 4 * (lead + 1)
    level = stats.gamma.ppf(0.9, shape)
    short = shape * stats.gamma.sf(level, shape + 1) - level * stats.gamma.sf(level, shape)
    week = level - shape + 10 * short
    return m, items * scale * ((weeks - lead) * week + 36 * sum(range(lead + 1)))


def reservoir(demand, capacity=None):
    """Water is cheap only at the start, and no demand may go unmet."""
    m, T = pyo.ConcreteModel(), [2, 3, 4]
    m.level = pyo.Var([1, *T], bounds=(0, capacity))
    m.d = smc.RandomParam(T, distribution=demand)
    m.flow = pyo.Constraint(T, rule=lambda m, t: m.level[t] == m.level[t - 1] - m.d[t])
    m.cost = pyo.Objective(expr=2.5 * m.level[1] - 0.5 * m.level[4])
    for t in m.level:
        smc.declare_stage(t, m.level[t], *([m.d[t]] if t > 1 else []))
    return m


def assert_certified(report, best):
    """Twice the interval's half-width, so that a correct solver fails about once in 10,000."""
    noise = report.interval[1] - report.interval[0]
    assert report.status == "optimal"
    assert -noise <= report.objective - best <= report.gap_bound + noise
    assert report.gap_bound < 0.02 * abs(best)


@pytest.mark.parametrize("strategy", ["auto", "decomposition"])
@pytest.mark.parametrize("seed", range(6))
def test_listed_trees_match_their_extensive_forms(seed, strategy):
    family = StagedFamily(seed)
    report = solve(model := family.model(), strategy=strategy)
    assert (report.status, report.exact) == ("optimal", True)
    assert ("SDDP" in report.algorithm) == (strategy == "decomposition")
    assert report.objective == pytest.approx(family.optimum(), rel=1e-6)
    assert smc.evaluate(model).objective == pytest.approx(family.optimum(), rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("risk", [None, smc.CVaR(0.8, 0.6)])
@pytest.mark.parametrize("seed", range(2))
def test_trees_with_integers_and_risk_are_exact(seed, risk, kind):
    family = StagedFamily(seed, kind, stages=3, integer=True)
    report = solve(family.model(), risk=risk)
    assert report.status == "optimal"
    assert report.objective == pytest.approx(family.optimum(risk), rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_integer_policies_by_sddp_bracket_the_optimum(seed):
    family = StagedFamily(seed, stages=3, integer=True)
    report = solve(family.model(), strategy="decomposition")
    loss = family.sign * (report.objective - family.optimum())
    assert report.status in ("optimal", "locally_optimal")
    assert -1e-6 <= loss <= report.gap_bound + 1e-6 < np.inf


@pytest.mark.parametrize("strategy", ["auto", "decomposition"])
def test_the_textbook_portfolio_with_random_returns(strategy):
    assert solve(savings(), strategy=strategy).objective == pytest.approx(-1.5140846, rel=1e-6)


@pytest.mark.parametrize(
    "shape", [{}, {"lead": 2, "weeks": 5}, {"items": 3}, {"scale": 2.5e5}, {"scale": 2.5e-3}]
)
def test_continuous_demand_against_the_closed_form(shape):
    model, best = stock(**shape)
    assert_certified(solve(model), best)


def two_customers():
    """Two gamma demands of shape 2 add up to one of shape 4, but no cell means can tell."""
    model, best = stock(weeks=3, demand=stats.gamma(2, scale=25))
    model.more = smc.RandomParam([1, 2, 3], distribution=stats.gamma(2, scale=25))
    for t in 1, 2, 3:
        model.flow[t, 0] = model.flow[t, 0].body + model.more[t] == model.flow[t, 0].upper
        smc.declare_stage(t + 1, model.more[t])
    return model, best


def test_independent_trees_bound_the_optimum_with_any_number_of_threads():
    one, two = (solve(two_customers()[0], workers=count) for count in (1, 2))
    assert "independent trees" in one.algorithm
    assert_certified(one, two_customers()[1])
    assert (one.objective, one.gap_bound) == (two.objective, two.gap_bound)


@pytest.mark.parametrize("demand", [stats.uniform(10, 20), smc.Discrete([10, 20, 30])])
def test_feasibility_cuts_provide_for_the_worst_path(demand):
    report = solve(reservoir(demand), strategy="decomposition")
    assert report.decision["level[1]"] == pytest.approx(90, rel=1e-4)
    assert_certified(report, 2.5 * 90 - 0.5 * 30)


def test_infeasible_and_unbounded_models_are_named():
    assert solve(reservoir(stats.uniform(10, 20), capacity=80)).status == "infeasible"
    model = reservoir(stats.uniform(10, 20))
    model.cost.expr = 0.4 * model.level[1] - 0.5 * model.level[4]
    assert solve(model).status == "unbounded"


def test_a_direction_of_descent_is_not_enough_for_unbounded():
    model = reservoir(stats.uniform(10, 20))
    model.cost.expr = 0.4 * model.level[1] - 0.5 * model.level[4]
    model.crates = pyo.Var(within=pyo.Integers, bounds=(0, 9))
    model.packed = pyo.Constraint(expr=model.d[4] == 10 * model.crates)
    smc.declare_stage(4, model.crates)
    report = solve(model)
    assert report.status == "stalled"
    assert report.message.startswith("The model is unbounded if it is feasible")


def test_a_rare_dear_outcome_is_in_the_interval():
    model, _ = stock(weeks=3)
    model.fire = smc.RandomParam(distribution=smc.Discrete([0, 1e7], [1 - 1e-6, 1e-6]))
    model.cost.expr += model.fire
    smc.declare_stage(3, model.fire)
    report, best = solve(model, max_samples=8192), stock(weeks=3)[1] + 10
    assert report.interval[0] - report.gap_bound <= best <= report.interval[1]


@pytest.mark.parametrize("iterations", [1, 3, 6])
def test_a_stop_gives_the_cost_of_the_policy_that_it_returns(iterations):
    model, best = stock()
    report = solve(model, max_iterations=iterations)
    found = smc.evaluate(model, seed=2)
    assert report.status == "iteration_limit" and not found.notes
    width = report.interval[1] - report.interval[0]
    assert abs(found.objective - report.objective) <= width
    assert found.objective - best <= report.gap_bound


@pytest.fixture(scope="module")
def solved():
    model, _ = stock()
    return model, solve(model)


def test_no_decision_depends_on_a_later_outcome(solved):
    model = copy.deepcopy(solved[0])
    paths = [80, 130, 20, 300], [80, 130, 250, 10]
    first, second = (smc.solve_scenario(model, {"d": path}).recourse for path in paths)
    early = [
        f"{name}[{t},0]" for name in ("order", "held") for t in (2, 3) if (name, t) != ("held", 3)
    ]
    assert [first[name] for name in early] == [second[name] for name in early]
    assert first["order[4,0]"] < second["order[4,0]"] - 100
    assert first["order[2,0]"] == pytest.approx(80, abs=8)  # A base stock replaces what was sold.


def test_what_now_after_the_first_outcomes(solved):
    model = copy.deepcopy(solved[0])
    whole = smc.solve_scenario(model, {"d": [80, 130, 20, 300]})
    begun = smc.solve_scenario(model, {"d[1,0]": 80})
    assert set(begun.recourse) == {"order[2,0]", "held[1,0]", "owed[1,0]"}
    assert begun.recourse.items() <= whole.recourse.items()
    assert np.isnan(begun.objective) and model.order[3, 0].value is None
    with pytest.raises(ValueError, match=r"no value for the random Param d\[1,0\]"):
        smc.solve_scenario(model, {"d[2,0]": 80})


def test_the_policy_survives_pickling(solved):
    model, report = solved
    expected = smc.evaluate(model, 256, 3).costs
    fresh = smc.evaluate(stock()[0], 256, 3, decision=pickle.loads(pickle.dumps(report)))
    assert np.array_equal(fresh.costs, expected) and not fresh.notes
    assert "_policy" not in report.to_dict()


def test_a_changed_model_or_decision_gets_a_policy_of_its_own(solved):
    other, best = stock(scale=30.0)
    found = smc.evaluate(other, seed=2, decision=solved[1])
    assert "solved anew" in found.notes[0]
    assert best < found.objective < 1.05 * best


def test_evaluate_watches_and_draws_the_stages(solved, tmp_path):
    found = smc.evaluate(solved[0], 512, 3, watch=["held", "owed"])
    frame = found.to_frame()
    by_hand = frame.filter(like="held").sum(axis=1) + 9 * frame.filter(like="owed").sum(axis=1)
    assert np.allclose(frame["cost"], by_hand)
    titles = [axes.get_title() for axes in found.plot(tmp_path / "fan.png").axes]
    assert titles[:2] == ["held", "owed"]


def test_a_listed_tree_is_followed_node_by_node():
    model = cooling()
    assert solve(model, load_recourse=True).objective == pytest.approx(62_500)
    assert pyo.value(next(model.component_data_objects(pyo.Objective))) == pytest.approx(62_500)
    frame = smc.evaluate(model).to_frame()
    path = frame.drop(columns=["weight", "cost"]).iloc[-1].to_dict()
    assert smc.solve_scenario(model, path).objective == pytest.approx(frame["cost"].iloc[-1])
    with pytest.raises(ValueError, match="no node of the model's tree"):
        smc.solve_scenario(model, dict.fromkeys(path, 123))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": smc.CVaR(0.9)}, "risk needs a scenario tree"),
        ({"method": "paper"}, "is for two stages"),
        ({"strategy": "extensive"}, "small enough to list"),
    ],
)
def test_refusals_name_the_way_out(options, message):
    with pytest.raises(smc.ModelError, match=message):
        solve(stock()[0], **options)


def test_describe_shows_the_state():
    summary = smc.describe(stock(lead=1)[0])
    assert len(summary.stages) == 5 and summary.states[0] == ("order[1,0]",)
    assert "State handed on" in str(summary)


def test_paths_of_negligible_chance_do_not_shape_the_policy():
    """Prices fall, so all water is sold at once. No inflow is negative but by seven deviations."""
    m, T = pyo.ConcreteModel(), range(1, 8)
    covariance = 144 * 0.9 ** np.abs(np.subtract.outer(T, T))
    m.inflow = smc.RandomParam(T, distribution=stats.multivariate_normal([100] * 7, covariance))
    m.sold, m.kept = pyo.Var([0, *T], within=PLUS), pyo.Var([0, *T], within=PLUS)
    m.flow = pyo.ConstraintList()
    for t in m.sold:
        m.flow.add(m.sold[t] + m.kept[t] == (m.kept[t - 1] + m.inflow[t] if t else 100))
        smc.declare_stage(t + 1, m.sold[t], m.kept[t], *([m.inflow[t]] if t else []))
    m.cost = pyo.Objective(expr=sum((2 * t - 20) * m.sold[t] for t in m.sold))
    report = solve(m, seed=2)
    assert_certified(report, -10_400)
    assert report.decision["sold[0]"] == pytest.approx(100)


def test_providing_for_every_tail_at_once_proves_nothing():
    report = solve(reservoir(stats.norm(20, 2)))
    assert (report.status, report.gap_bound) == ("locally_optimal", np.inf)


def test_a_run_of_bad_stages_is_insured_against():
    """Five failures in a row have a chance of 1e-5 and cost 10 on average. Cover costs 2."""
    m, best = stock(weeks=5, scale=2.5)
    m.fails = smc.RandomParam(range(1, 6), distribution=stats.bernoulli(0.1))
    m.cover, m.loss = pyo.Var(bounds=(0, 1)), pyo.Var(within=PLUS)
    m.run = pyo.Constraint(expr=m.loss >= sum(m.fails.values()) - 4 - m.cover)
    m.cost.expr += 2 * m.cover + 1e6 * m.loss
    for t in m.fails:
        smc.declare_stage(t + 1, m.fails[t])
    smc.declare_stage(1, m.cover)
    smc.declare_stage(6, m.loss)
    report = solve(m)
    assert report.decision["cover"] == pytest.approx(1)
    assert_certified(report, best + 2)
