"""Five kinds with made-up data that are set aside: nothing may be tuned on them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_smc as smc

from .kinds import PLUS, WHOLE, finished, start


def pylons(buses: int = 14) -> Any:
    """Add power lines to a ring. Flows follow the voltage angles, on the lines that are built."""
    (m, rng), bs = start(31), range(buses)
    ring = [(b, (b + 1) % buses) for b in bs]
    offered = [(b, (b + step) % buses) for b in bs for step in (3, 5)]
    plant, fuel = rng.uniform(150, 400, buses) * (np.arange(buses) < 6), rng.uniform(10, 40, buses)
    m.load_at = smc.RandomParam(bs, distribution=stats.gamma(20, scale=rng.uniform(2, 6, buses)))
    m.windy = smc.RandomParam(bs, distribution=stats.uniform(0.5, 0.5))
    m.built, m.flow = pyo.Var(offered, within=pyo.Binary), pyo.Var(ring + offered, bounds=(-90, 90))
    m.angle, m.shed = pyo.Var(bs, bounds=(-0.6, 0.6)), pyo.Var(bs, within=PLUS)
    m.made = pyo.Var(bs, bounds=lambda m, b: (0, plant[b] * m.windy[b]))
    for a, b in m.flow:
        slip = m.flow[a, b] - rng.uniform(300, 600) * (m.angle[a] - m.angle[b])
        there = m.built[a, b] if (a, b) in offered else 1
        for sign in 1, -1:
            m.rows.add(sign * slip <= 720 * (1 - there))
            m.rows.add(sign * m.flow[a, b] <= 90 * there)
    for b in bs:
        net = sum(m.flow[:, b]) - sum(m.flow[b, :])
        m.rows.add(m.made[b] + net + m.shed[b] == m.load_at[b])
    building = sum(rng.uniform(900, 2500) * line for line in m.built.values())
    running = sum(fuel[b] * m.made[b] + 150 * m.shed[b] for b in bs)
    return finished(m, building + running, m.built)


def crossmatches(people: int = 30) -> Any:
    """Choose the pairs of donor and patient to test. Only those that pass can be matched."""
    (m, rng), ps = start(32), range(people)
    pairs = [(d, p) for d in ps for p in ps if rng.random() < 0.2]
    m.passes = smc.RandomParam(
        pairs, distribution=stats.bernoulli(rng.uniform(0.3, 0.9, len(pairs)))
    )
    m.tested, m.matched = pyo.Var(pairs, within=pyo.Binary), pyo.Var(pairs, within=PLUS)
    m.rows.add(sum(m.tested.values()) <= 2 * people)
    for pair in pairs:
        m.rows.add(m.matched[pair] <= m.passes[pair] * m.tested[pair])
    for end in 0, 1:
        for person in {pair[end] for pair in pairs}:
            m.rows.add(sum(m.matched[pair] for pair in pairs if pair[end] == person) <= 1)
    return finished(m, -sum(rng.uniform(5, 15) * each for each in m.matched.values()), m.tested)


def campaigns(clients: int = 40, shows: int = 30) -> Any:
    """Promise viewers to advertisers, then share out the audiences that come, or refund."""
    (m, rng), cs, ss = start(33), range(clients), range(shows)
    fits = [(c, s) for c in cs for s in ss if s == c % shows or rng.random() < 0.12]
    price, usual = rng.uniform(8, 20, clients), rng.uniform(50, 300, shows)
    m.season = smc.RandomParam(distribution=stats.lognorm(0.15))
    m.viewers = smc.RandomParam(ss, distribution=stats.weibull_min(3, scale=usual))
    m.promised, m.owed = pyo.Var(cs, bounds=(0, 260)), pyo.Var(cs, within=PLUS)
    m.shown = pyo.Var(fits, within=PLUS)
    for c in cs:
        m.rows.add(sum(m.shown[c, :]) + m.owed[c] >= m.promised[c])
    for s in ss:
        m.rows.add(sum(m.shown[:, s]) <= m.season * m.viewers[s])
    net = sum(price[c] * (1.6 * m.owed[c] - m.promised[c]) for c in cs)
    return finished(m, net + 4 * sum(m.shown.values()), m.promised)


def spares(parts: int = 25, bases: int = 6) -> Any:
    """Stock spare parts at air bases under one budget. A base can borrow from the others."""
    (m, rng), ps, bs = start(34), range(parts), range(bases)
    price, rate = rng.lognormal(2.5, 0.8, parts), rng.gamma(2, 1, (parts, bases))
    m.fails = smc.RandomParam(ps, bs, distribution=stats.poisson(rate.ravel()))
    m.kept = pyo.Var(ps, bs, within=WHOLE)
    m.lent, m.borrowed, m.grounded = (pyo.Var(ps, bs, within=PLUS) for _ in range(3))
    m.rows.add(sum(price[p] * m.kept[p, b] for p, b in m.kept) <= 1.1 * price @ rate.sum(axis=1))
    for p in ps:
        m.rows.add(sum(m.borrowed[p, :]) <= sum(m.lent[p, :]))
        for b in bs:
            have = m.kept[p, b] - m.lent[p, b] + m.borrowed[p, b]
            m.rows.add(have + m.grounded[p, b] >= m.fails[p, b])
            m.rows.add(m.lent[p, b] <= m.kept[p, b])
    return finished(m, 9 * sum(m.borrowed.values()) + 100 * sum(m.grounded.values()), m.kept)


def dairy(farms: int = 30, goods: int = 12) -> Any:
    """Contract milk and book lines, then make goods whose use of fat and protein varies."""
    (m, rng), fs, gs, ks = start(35), range(farms), range(goods), range(2)
    recipe, rich = rng.uniform(0.02, 0.4, (goods, 2)), rng.uniform(0.03, 0.05, (farms, 2))
    m.holds = smc.RandomParam(fs, ks, distribution=stats.triang(0.5, 0.7 * rich.ravel(), 0.02))
    m.wastes = smc.RandomParam(gs, distribution=stats.uniform(1, 0.25))
    m.fetches = smc.RandomParam(gs, distribution=stats.lognorm(0.3, scale=14 * recipe.sum(axis=1)))
    m.milk, m.booked = pyo.Var(fs, bounds=(0, 900)), pyo.Var(gs, bounds=(0, 700))
    m.made = pyo.Var(gs, within=PLUS)
    for g in gs:
        m.rows.add(m.made[g] <= m.booked[g])
    for k in ks:
        used = sum(recipe[g, k] * m.wastes[g] * m.made[g] for g in gs)
        m.rows.add(used <= sum(m.holds[f, k] * m.milk[f] for f in fs))
    first = sum(rng.uniform(0.6, 1) * m.milk[f] for f in fs) + 0.2 * sum(m.booked.values())
    return finished(m, first - sum(m.fetches[g] * m.made[g] for g in gs), m.milk, m.booked)


UNSEEN = pylons, crossmatches, campaigns, spares, dairy
