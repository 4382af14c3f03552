"""Ten kinds of two-stage model with made-up data, unlike those that the solver was built on."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_smc as smc

PLUS, WHOLE = pyo.NonNegativeReals, pyo.NonNegativeIntegers


def finished(m: Any, cost: Any, *first: Any) -> Any:
    m.cost = pyo.Objective(expr=cost)
    smc.declare_first_stage(*first)
    return m


def start(seed: int) -> tuple[Any, np.random.Generator]:
    m = pyo.ConcreteModel()
    m.rows = pyo.ConstraintList()
    return m, np.random.default_rng(seed)


def assembly(parts: int = 40, products: int = 25) -> Any:
    """Stock parts, then assemble what is ordered."""
    (m, rng), ps, ks = start(1), range(parts), range(products)
    uses = rng.integers(1, 4, (parts, products)) * (rng.random((parts, products)) < 0.15)
    price = rng.uniform(1, 6, parts)
    m.d = smc.RandomParam(ks, distribution=stats.gamma(3, scale=rng.uniform(5, 20, products)))
    m.stock, m.made = pyo.Var(ps, within=PLUS), pyo.Var(ks, bounds=lambda m, k: (0, m.d[k]))
    for p in np.flatnonzero(uses.any(axis=1)).tolist():
        m.rows.add(sum(uses[p, k] * m.made[k] for k in ks) <= m.stock[p])
    sales = sum(1.7 * (price @ uses[:, k]) * m.made[k] for k in ks)
    return finished(m, sum(price[p] * m.stock[p] for p in ps) - sales, m.stock)


def bicycles(docks: int = 20) -> Any:
    """Place whole bicycles, then move them between docks."""
    (m, rng), ds = start(2), range(docks)
    far = np.linalg.norm((at := rng.random((docks, 2)))[:, None] - at, axis=2)
    m.d = smc.RandomParam(ds, distribution=stats.poisson(rng.uniform(3, 18, docks)))
    m.put, m.moved = pyo.Var(ds, within=WHOLE), pyo.Var(ds, ds, within=PLUS)
    m.lost = pyo.Var(ds, within=PLUS)
    for i in ds:
        m.rows.add(sum(m.moved[i, :]) <= m.put[i])
        m.rows.add(sum(m.moved[:, i]) + m.lost[i] >= m.d[i])
    moving = sum(9 * far[k] * m.moved[k] for k in m.moved)
    return finished(m, 3 * sum(m.put.values()) + moving + 11 * sum(m.lost.values()), m.put)


def crashing(tasks: int = 60) -> Any:
    """Pay to shorten a project's tasks before their durations are known."""
    (m, rng), ts = start(3), range(tasks)
    m.took = smc.RandomParam(ts, distribution=stats.triang(0.3, rng.uniform(4, 9, tasks), 10))
    m.saved, m.end = pyo.Var(ts, bounds=(0, 3.5)), pyo.Var(range(tasks + 1), within=PLUS)
    for t in ts:
        before = rng.choice(range(max(t - 12, 0), t), min(t, 2), replace=False).tolist()
        for ready in [m.end[s] for s in before] or [0]:
            m.rows.add(m.end[t] >= ready + m.took[t] - m.saved[t])
        m.rows.add(m.end[tasks] >= m.end[t])
    price = rng.uniform(0.5, 4, tasks)
    return finished(m, sum(price[t] * m.saved[t] for t in ts) + 12 * m.end[tasks], m.saved)


def relief(towns: int = 14) -> Any:
    """Open and fill depots, each of which a storm may cut off."""
    (m, rng), ts = start(4), range(towns)
    far = np.linalg.norm((at := rng.random((towns, 2)))[:, None] - at, axis=2)
    m.need = smc.RandomParam(ts, distribution=stats.lognorm(0.8, scale=rng.uniform(10, 40, towns)))
    m.reached = smc.RandomParam(ts, distribution=stats.bernoulli(0.88))
    m.open, m.kept = pyo.Var(ts, within=pyo.Binary), pyo.Var(ts, within=PLUS)
    m.sent, m.unmet = pyo.Var(ts, ts, within=PLUS), pyo.Var(ts, within=PLUS)
    for i in ts:
        m.rows.add(m.kept[i] <= 220 * m.open[i])
        m.rows.add(sum(m.sent[i, :]) <= m.reached[i] * m.kept[i])
        m.rows.add(sum(m.sent[:, i]) + m.unmet[i] >= m.need[i])
    cost = sum(160 * m.open[i] + 2 * m.kept[i] + 25 * m.unmet[i] for i in ts)
    return finished(m, cost + sum(8 * far[k] * m.sent[k] for k in m.sent), m.open, m.kept)


def blending(ores: int = 30, metals: int = 12) -> Any:
    """Buy ores of uncertain grade, then top up with pure metal."""
    (m, rng), os, ks = start(5), range(ores), range(metals)
    grade = stats.beta(rng.uniform(1, 6, ores * metals), 40)
    m.grade = smc.RandomParam(os, ks, distribution=grade)
    m.bought, m.pure = pyo.Var(os, bounds=(0, 200)), pyo.Var(ks, within=PLUS)
    for k in ks:
        m.rows.add(sum(m.grade[o, k] * m.bought[o] for o in os) + m.pure[k] >= 60 + 3 * k)
    price = rng.uniform(0.9, 1.3, ores)
    return finished(m, sum(price[o] * m.bought[o] for o in os) + 9 * sum(m.pure[:]), m.bought)


def projects(count: int = 50, years: int = 6) -> Any:
    """Choose projects whose spending may overrun each year's budget."""
    (m, rng), ps, ys = start(6), range(count), range(years)
    usual = rng.uniform(2, 12, (count, years))
    m.spent = smc.RandomParam(ps, ys, distribution=stats.lognorm(0.35, scale=usual.ravel()))
    m.chosen, m.over = pyo.Var(ps, within=pyo.Binary), pyo.Var(ys, within=PLUS)
    for y in ys:
        m.rows.add(sum(m.spent[p, y] * m.chosen[p] for p in ps) - m.over[y] <= 140)
    worth = usual.sum(axis=1) * rng.uniform(0.8, 1.4, count)
    return finished(m, 4 * sum(m.over[:]) - sum(worth[p] * m.chosen[p] for p in ps), m.chosen)


def battery(hours: int = 72) -> Any:
    """Commit a wind farm's sales a day ahead, then balance them with a battery."""
    (m, _), hs = start(7), range(hours)
    lags = np.abs(np.subtract.outer(hs, hs))
    wind = stats.multivariate_normal(np.full(hours, 50.0), 150 * 0.85**lags)
    m.wind, m.sold = smc.RandomParam(hs, distribution=wind), pyo.Var(hs, bounds=(0, 100))
    m.level, m.into, m.out = (pyo.Var(hs, bounds=(0, most)) for most in (80, 25, 25))
    m.short = pyo.Var(hs, within=PLUS)
    for h in hs:
        m.rows.add(m.level[h] == (m.level[h - 1] if h else 30) + 0.9 * m.into[h] - m.out[h])
        m.rows.add(m.wind[h] - m.into[h] + m.out[h] + m.short[h] >= m.sold[h])
    price = 40 + 15 * np.sin(np.arange(hours) * np.pi / 12)
    return finished(m, sum(price[h] * (1.8 * m.short[h] - m.sold[h]) for h in hs), m.sold)


def servers(sizes: int = 5, days: int = 14) -> Any:
    """Reserve whole servers, then rent whole ones by the day."""
    (m, rng), ss, ds = start(8), range(sizes), range(days)
    power = np.array([3, 7, 13, 22, 40])[:sizes]
    m.work = smc.RandomParam(ds, distribution=stats.gamma(9, scale=rng.uniform(12, 25, days)))
    m.kept, m.rented = pyo.Var(ss, within=WHOLE), pyo.Var(ss, ds, within=WHOLE)
    for d in ds:
        m.rows.add(sum(power[s] * (m.kept[s] + m.rented[s, d]) for s in ss) >= m.work[d])
    cost = sum(power[s] ** 0.93 * (days * m.kept[s] + 2.4 * sum(m.rented[s, :])) for s in ss)
    return finished(m, cost, m.kept)


def flexibility(plants: int = 9) -> Any:
    """Choose which plant can make which product, then share out the demand."""
    (m, rng), ps = start(9), range(plants)
    m.d = smc.RandomParam(ps, distribution=stats.truncnorm(-2, 2, rng.uniform(80, 120, plants), 38))
    m.able, m.made = pyo.Var(ps, ps, within=pyo.Binary), pyo.Var(ps, ps, within=PLUS)
    for i in ps:
        m.rows.add(sum(m.made[i, :]) <= 100)
        m.rows.add(sum(m.made[:, i]) <= m.d[i])
    for k in m.made:
        m.rows.add(m.made[k] <= 100 * m.able[k])
    price = rng.uniform(2, 6, (plants, plants))
    return finished(m, sum(price[k] * m.able[k] - m.made[k] for k in m.made), m.able)


def cables(cities: int = 9) -> Any:
    """Lay capacity, then route each pair's traffic directly or through one other city."""
    (m, rng), cs = start(10), range(cities)
    pairs, at = list(combinations(cs, 2)), rng.random((cities, 2))
    routes = [(*pair, via) for pair in pairs for via in cs if via != pair[1]]
    m.d = smc.RandomParam(pairs, distribution=stats.expon(scale=rng.uniform(2, 10, len(pairs))))
    m.laid, m.lost, m.sent = (pyo.Var(index, within=PLUS) for index in (pairs, pairs, routes))
    for pair in pairs:
        using = [r for r in routes if set(pair) in ({r[0], r[2]}, {r[2], r[1]})]
        m.rows.add(sum(m.sent[r] for r in using) <= m.laid[pair])
        m.rows.add(sum(m.sent[r] for r in routes if r[:2] == pair) + m.lost[pair] >= m.d[pair])
    laying = sum(np.linalg.norm(at[i] - at[j]) * m.laid[i, j] for i, j in pairs)
    return finished(m, laying + 4 * sum(m.lost.values()), m.laid)


KINDS = (
    *(assembly, bicycles, crashing, relief, blending),
    *(projects, battery, servers, flexibility, cables),
)
