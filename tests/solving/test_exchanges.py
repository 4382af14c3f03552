"""Assignments to rooms, against each swap's true cost."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from closed_forms import solve

import pyomo_smc as smc
from pyomo_smc.methods.saa import plan
from pyomo_smc.methods.saa.exchanges import Exchanges

CASES, ROOMS, HOURS = range(9), range(3), np.array([7.5, 8.25, 9.0])
LENGTHS = np.random.default_rng(1).gamma(4, np.linspace(0.3, 1.1, 9), (12, 9))


def rooms():
    """Three cases go to each room, so no single move is allowed."""
    m = pyo.ConcreteModel()
    m.put, m.over = pyo.Var(CASES, ROOMS, within=pyo.Binary), pyo.Var(ROOMS, bounds=(0, None))
    m.length = smc.RandomParam(CASES, distribution=smc.Discrete(LENGTHS))
    m.once = pyo.Constraint(CASES, rule=lambda m, c: sum(m.put[c, :]) == 1)
    m.full = pyo.Constraint(ROOMS, rule=lambda m, r: sum(m.put[:, r]) <= 3)
    m.day = pyo.Constraint(
        ROOMS,
        rule=lambda m, r: sum(m.length[c] * m.put[c, r] for c in CASES) <= HOURS[r] + m.over[r],
    )
    m.cost = pyo.Objective(expr=sum(m.over.values()))
    smc.declare_first_stage(m.put)
    return m


def cost(places):
    return (LENGTHS @ np.eye(3)[list(places)] - HOURS).clip(0).mean(axis=0).sum()


def test_the_search_waits_only_where_no_swap_gains(monkeypatch):
    step = Exchanges.step

    def watched(solver, goal):
        if solver.next_work > 0 and solver.passes.incumbent is not None:
            raise KeyboardInterrupt
        step(solver, goal)

    monkeypatch.setattr(Exchanges, "step", watched)
    monkeypatch.setattr(plan, "_EXCHANGES_DELAY", 0.2)
    monkeypatch.setattr(plan, "_LARGEST_FORM", 0)
    report = solve(rooms(), workers=1, engine="batch")
    places = np.reshape(list(report.decision.values()), (9, 3)).argmax(axis=1)
    assert report.status == "interrupted"
    assert report.objective == pytest.approx(cost(places))
    for pair in map(list, itertools.combinations(CASES, 2)):
        swapped = places.copy()
        swapped[pair] = places[pair[::-1]]
        assert cost(swapped) >= cost(places) - 1e-9
