"""Wherever a solve is stopped, its figures are those of the decision that it returns."""

import math
import signal
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
import pytest
from closed_forms import solve
from scipy import stats

import pyomo_smc as smc
from pyomo_smc.examples import newsvendor
from pyomo_smc.limits import Clock
from pyomo_smc.recourse.oracle import RecourseOracle

DEMAND, WEEKS = stats.uniform(50, 100), np.arange(50.0, 150.0, 2.5) + np.sin(np.arange(40))
CONFIDENCE, GRID_ERROR, LIMIT = 0.9999, 0.01, 1000.0


class Kind(NamedTuple):
    """Capacity costs 1, and hiring 2.5 a unit, in lots of 10."""

    options: dict = {}  # noqa: RUF012
    whole_capacity: bool = False
    whole_lots: bool = False
    is_listed: bool = False
    may_lack: float = 0.0
    """The mean demand that may go unserved."""

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(within=pyo.Integers if self.whole_capacity else pyo.Reals, bounds=(0, 300))
        m.lots = pyo.Var(
            within=pyo.NonNegativeIntegers if self.whole_lots else pyo.NonNegativeReals
        )
        m.lack = pyo.Var(bounds=(0, None if self.may_lack else 0))
        m.d = smc.RandomParam(distribution=smc.Discrete(WEEKS) if self.is_listed else DEMAND)
        m.served = pyo.Constraint(expr=m.x + 10 * m.lots + m.lack >= m.d)
        m.cost = pyo.Objective(expr=m.x + 25 * m.lots)
        smc.declare_first_stage(m.x)
        if self.may_lack:
            m.little = pyo.Constraint(expr=m.lack <= self.may_lack)
            smc.declare_expectation(m.little)
        return m

    def cost(self, x):
        demands = WEEKS if self.is_listed else 50 + (np.arange(10_000) + 0.5) / 100
        lots = (demands - x).clip(0) / 10
        lots = np.ceil(lots - 1e-9) if self.whole_lots else lots
        if risk := self.options.get("risk"):
            lots = lots[round(risk.level * len(lots)) :]
        return x + 25 * max(lots.mean() - self.may_lack / 10, 0.0)

    def optimum(self):
        grid = WEEKS if self.is_listed else np.arange(90, 150, 1 if self.whole_capacity else 0.25)
        return min(map(self.cost, grid))


KINDS = {
    "continuous": Kind(),
    "integer first stage": Kind(whole_capacity=True),
    "integer recourse": Kind({"tolerance": 4}, whole_capacity=True, whole_lots=True),
    "listed": Kind({"strategy": "decomposition"}, is_listed=True),
    "requirement": Kind({"max_samples": 2**11}, may_lack=3),
    "CVaR": Kind({"risk": smc.CVaR(0.6, 1.0)}),
    "listed CVaR": Kind({"risk": smc.CVaR(0.6, 1.0), "strategy": "decomposition"}, is_listed=True),
    "paper": Kind({"method": "paper", "tolerance": 2}),
}


class Time:
    """Stands still until its n-th reading, and then runs out or brings Ctrl-C.

    After that each reading takes `pace`, so that the closing evaluation is cut short too.
    """

    def __init__(self, readings=math.inf, is_ctrl_c=False, pace=0.0):
        self.readings, self._now = 0, 0.0
        self._due, self._is_ctrl_c, self._pace = readings, is_ctrl_c, pace

    def monotonic(self):
        self.readings += 1
        if self.readings > self._due:
            self._now += self._pace
        elif self.readings == self._due and self._is_ctrl_c:
            signal.raise_signal(signal.SIGINT)
        elif self.readings == self._due:
            self._now += 2 * LIMIT
        return self._now


def run(kind, seed, **options):
    settings = {"confidence": CONFIDENCE, "workers": 1, "engine": "batch"}
    return solve(kind.model(), seed, **settings | kind.options | options)


def check(kind, report, best):
    """True if the report has a decision with an interval."""
    if not report.decision:
        assert math.isnan(report.objective) and report.gap_bound == math.inf
        return False
    x, (low, high) = report.decision["x"], report.interval
    assert not kind.whole_capacity or x == round(x)
    assert kind.cost(x) - best <= report.gap_bound + GRID_ERROR
    assert low - GRID_ERROR <= kind.cost(x) <= high + GRID_ERROR
    if "risk" not in kind.options:
        fresh = smc.evaluate(kind.model(), 1024, 7, decision=report, confidence=CONFIDENCE)
        assert fresh.interval[0] <= high + GRID_ERROR and low - GRID_ERROR <= fresh.interval[1]
    return high - low < math.inf


def spread(last, count):
    return np.unique(np.linspace(1, last, count).round().astype(int)).tolist()


@pytest.mark.parametrize("name", KINDS)
def test_a_stop_after_any_iteration(name):
    kind, best = KINDS[name], KINDS[name].optimum()
    whole = run(kind, 1)
    for limit in spread(len(whole.history) - 1, 4):
        report = run(kind, 1, max_iterations=limit)
        assert report.status in ("iteration_limit", whole.status)
        assert check(kind, report, best), limit


@pytest.mark.parametrize("name", KINDS)
def test_the_time_limit_or_ctrl_c_at_any_reading_of_the_clock(name, monkeypatch):
    kind, best, answers = KINDS[name], KINDS[name].optimum(), []
    monkeypatch.setattr("pyomo_smc.limits.time", whole := Time())
    ending = run(kind, 2, time_limit=LIMIT).status
    for turn, reading in enumerate(spread(whole.readings - 1, 6)):
        with monkeypatch.context() as patch:
            is_ctrl_c = turn % 2 == 1
            patch.setattr("pyomo_smc.limits.time", Time(reading + 1, is_ctrl_c, turn % 3 / 100))
            report = run(kind, 2, time_limit=LIMIT)
        assert report.status in ("interrupted" if is_ctrl_c else "time_limit", ending)
        answers.append((report.status != ending) & check(kind, report, best))
    assert sum(answers) >= len(answers) / 2


def test_after_a_stop_many_relaxed_scenarios_and_a_few_integer_ones_give_the_interval(monkeypatch):
    """A second Ctrl-C ends the evaluation after two sizes."""
    monkeypatch.setattr("pyomo_smc.limits.time", Time())
    kind, splits, split = KINDS["integer recourse"], [], RecourseOracle.split

    def watched(*arguments):
        if len(splits) == 2:
            raise KeyboardInterrupt
        splits.append(split(*arguments))
        return splits[-1]

    def stop(iteration):
        raise KeyboardInterrupt

    monkeypatch.setattr(RecourseOracle, "split", watched)
    report = run(kind, 3, callback=stop, max_samples=None)
    relaxed, premium = splits[-1]
    assert relaxed.sample.size >= 2 * premium.sample.size
    assert report.interval[1] - report.interval[0] < premium.value
    assert check(kind, report, kind.optimum())


def test_time_reserved_for_the_evaluation_comes_off_the_search(monkeypatch):
    monkeypatch.setattr("pyomo_smc.limits.time", Time())
    clock = Clock(10)
    for seconds in 0.5, 1.0, 0.25:
        clock.reserve(seconds)
        assert clock.remaining == pytest.approx(10 - seconds)


def shifting(after, shift):
    """Demand that rises behind the solver's back, once `after` holds something."""
    m = Kind().model()
    smc.declare_random(
        m.d, smc.Sampler(lambda rng, n: rng.uniform(50, 150, n) + shift * len(after[:1]))
    )
    return m


def test_a_stop_widens_its_interval_if_fresh_scenarios_contradict_a_larger_search():
    risen = []

    def stop(iteration):
        if iteration.sample_size > 8192:
            risen.append(True)
            raise KeyboardInterrupt

    report = solve(shifting(risen, 40), min_samples=2**14, callback=stop, workers=1)
    x = report.decision["x"]
    assert report.status == "interrupted" and "contradict" in " ".join(report.notes)
    assert report.interval[0] < Kind().cost(x) < 40 + Kind().cost(x - 40) < report.interval[1]


def test_the_search_goes_on_if_its_check_contradicts_it():
    risen = []

    def rise(iteration):
        if iteration.phase == "bound" and iteration.gap_bound < 1:
            risen.append(True)

    report = solve(shifting(risen, 40), tolerance=1, callback=rise, workers=1)
    assert report.status == "optimal"
    assert report.decision["x"] == pytest.approx(110 + 40, abs=2)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"strategy": "lshaped"}])
def test_a_stop_under_risk_gives_the_decision_s_own_risk(options):
    model, risk = newsvendor(), smc.CVaR(0.7, 1.0)
    solver = pyo.SolverFactory("smc_adaptive")
    report = solver.solve(model, risk=risk, seed=1, max_iterations=2, **options).report
    assert report.status == "iteration_limit"
    assert report.objective == pytest.approx(smc.evaluate(model).cvar(0.7))
