"""How the time to a certified answer grows with the number of first-stage Vars."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_smc as smc

from .harness import Bench, Measured, figure, isolated, load_kernel, solve, start_cap, table, timed
from .kinds import PLUS, finished, start

SITES, ITEMS = (100, 300, 1000), (2000, 20_000)
_PATIENCE = 10
"""A solve is stopped at this many times a peer's cap."""


def ring(sites: int) -> pyo.ConcreteModel:
    """Depots on a ring road stock up, and pass stock on to their neighbours. Made-up data."""
    rng, m = np.random.default_rng(4), pyo.ConcreteModel()
    usual, price = rng.uniform(30, 120, sites), rng.uniform(4.5, 5.5, sites)
    m.sites, m.ways = pyo.RangeSet(0, sites - 1), pyo.Set(initialize=[-1, 1])
    m.stock, m.missed = (pyo.Var(m.sites, within=pyo.NonNegativeReals) for _ in range(2))
    m.sent = pyo.Var(m.sites, m.ways, within=pyo.NonNegativeReals)
    m.demand = smc.RandomParam(m.sites, distribution=stats.lognorm(0.3, scale=usual))

    @m.Constraint(m.sites)
    def served(m, i):
        received = sum(m.sent[(i - way) % sites, way] - m.sent[i, way] for way in m.ways)
        return m.stock[i] + received + m.missed[i] >= m.demand[i]

    later = 2.5 * sum(m.sent.values()) + 14 * sum(m.missed.values())
    m.cost = pyo.Objective(expr=sum(price[i] * m.stock[i] for i in m.sites) + later)
    smc.declare_first_stage(m.stock)
    return m


def catalogue(items: int) -> pyo.ConcreteModel:
    """A newsvendor for each item, all under one budget. Made-up data."""
    (m, rng), each = start(8), range(items)
    usual, price = rng.uniform(10, 300, items), rng.uniform(1, 20, items)
    takings = price * rng.uniform(1.3, 3, items)
    m.demand = smc.RandomParam(each, distribution=stats.gamma(6, scale=usual / 6))
    m.order, m.sold = (
        pyo.Var(each, within=PLUS),
        pyo.Var(each, bounds=lambda m, i: (0, m.demand[i])),
    )
    for i in each:
        m.rows.add(m.sold[i] <= m.order[i])
    spent = sum(price[i] * m.order[i] for i in each)
    m.rows.add(spent <= 0.8 * price @ usual)
    return finished(m, spent - sum(takings[i] * m.sold[i] for i in each), m.order)


def run(bench: Bench) -> None:
    header = ["Model", "First-stage Vars", "Time", "Scenarios solved", "Gap bound", "Memory"]
    models = [*((ring, sites) for sites in SITES), *((catalogue, items) for items in ITEMS)]
    table("Time against first-stage Vars", header, (_row(bench, *each) for each in models))


def _solve(build: Callable[[int], Any], size: int) -> Measured:
    model = build(size)
    load_kernel()
    start_cap()
    return timed(lambda: solve(model))


def _row(bench: Bench, build: Callable[[int], Any], size: int) -> list[str]:
    measured, figures = isolated(_solve, build, size, cap=_PATIENCE * bench.cap), ["", ""]
    if (report := measured.answer) is not None:
        figures = [
            f"{report.total_samples:,}",
            f"{figure(100 * report.gap_bound / abs(report.objective))}%",
        ]
    return [build.__name__, f"{size:,}", measured.time, *figures, measured.memory]
