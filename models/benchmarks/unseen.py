"""Five kinds with made-up data that are set aside: nothing may be tuned on them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_smc as smc

from .kinds import PLUS, WHOLE, finished, start


def contracts(offers: int = 25, weeks: int = 30) -> Any:
    """Sign take-or-pay gas contracts, then nominate, store or buy at the spot price."""
    (m, rng), cs, ws = start(21), range(offers), range(weeks)
    usual = 100 + 60 * np.cos(np.arange(weeks) * 2 * np.pi / weeks)
    price, floor = rng.uniform(18, 26, offers), rng.uniform(0.3, 0.95, offers)
    m.need = smc.RandomParam(ws, distribution=stats.gamma(25, scale=usual / 25))
    m.spot = smc.RandomParam(ws, distribution=stats.lognorm(0.35, scale=14 + usual / 8))
    m.signed, m.rate = pyo.Var(cs, within=pyo.Binary), pyo.Var(cs, within=PLUS)
    m.taken, m.bought = pyo.Var(cs, ws, within=PLUS), pyo.Var(ws, within=PLUS)
    m.stored = pyo.Var(ws, bounds=(0, 70))
    for c in cs:
        m.rows.add(m.rate[c] <= rng.uniform(10, 45) * m.signed[c])
        m.rows.add(sum(m.taken[c, :]) >= floor[c] * weeks * m.rate[c])
        for w in ws:
            m.rows.add(m.taken[c, w] <= m.rate[c])
    for w in ws:
        kept = 0.98 * m.stored[w - 1] if w else 0
        m.rows.add(sum(m.taken[:, w]) + m.bought[w] + kept >= m.need[w] + m.stored[w])
    fees = sum(900 * m.signed[c] + 110 * (1 - floor[c]) * m.rate[c] for c in cs)
    gas = sum(price[c] * m.taken[c, w] for c, w in m.taken)
    return finished(m, fees + gas + sum(m.spot[w] * m.bought[w] for w in ws), m.signed, m.rate)


def sensors(posts: int = 70, zones: int = 120) -> Any:
    """Put up smoke sensors that may fail. A fire that none of them sees does its damage."""
    (m, rng), ps, zs = start(22), range(posts), range(zones)
    sees = np.linalg.norm(rng.random((zones, 1, 2)) - rng.random((posts, 2)), axis=2) < 0.2
    price = rng.uniform(8, 15, posts)
    m.works = smc.RandomParam(ps, distribution=stats.bernoulli(rng.uniform(0.7, 0.95, posts)))
    m.damage = smc.RandomParam(zs, distribution=stats.expon(scale=rng.uniform(2, 14, zones)))
    m.up, m.missed = pyo.Var(ps, within=pyo.Binary), pyo.Var(zs, within=PLUS)
    for z in zs:
        m.rows.add(sum(m.works[p] * m.up[p] for p in ps if sees[z, p]) + m.missed[z] >= 1)
    burnt = sum(m.damage[z] * m.missed[z] for z in zs)
    return finished(m, sum(price[p] * m.up[p] for p in ps) + burnt, m.up)


def overbooking(spokes: int = 8) -> Any:
    """Sell tickets through a hub, then pay off the passengers who turn up and find no seat."""
    (m, rng), towns = start(23), range(spokes + 1)
    trips = [(a, b, fare) for a in towns for b in towns if a != b for fare in range(3)]
    price = {trip: rng.uniform(70, 130) * (1 + all(trip[:2])) * 1.6 ** trip[2] for trip in trips}
    m.comes = smc.RandomParam(trips, distribution=stats.beta(17, 3))
    m.sold, m.bumped = pyo.Var(trips, bounds=(0, 9)), pyo.Var(trips, within=PLUS)
    for trip in trips:
        m.rows.add(m.bumped[trip] <= m.comes[trip] * m.sold[trip])
    for end in 0, 1:
        for town in towns[1:]:
            aboard = [trip for trip in trips if trip[end] == town]
            flown = sum(m.comes[trip] * m.sold[trip] - m.bumped[trip] for trip in aboard)
            m.rows.add(flown <= rng.uniform(80, 150))
    paid = sum((150 + 1.5 * price[trip]) * m.bumped[trip] for trip in trips)
    return finished(m, paid - sum(price[trip] * m.sold[trip] for trip in trips), m.sold)


def cashpoints(machines: int = 12, days: int = 10) -> Any:
    """Schedule a van's visits to cash machines, and what it leaves at each."""
    (m, rng), cs, ds = start(24), range(machines), range(days)
    usual = np.outer(rng.uniform(8, 30, machines), 1 + 0.4 * (np.arange(days) % 7 > 3))
    m.drawn = smc.RandomParam(cs, ds, distribution=stats.gamma(7, scale=usual.ravel() / 7))
    m.visit, m.left = pyo.Var(cs, ds, within=pyo.Binary), pyo.Var(cs, ds, within=PLUS)
    m.cash, m.refused = pyo.Var(cs, ds, within=PLUS), pyo.Var(cs, ds, within=PLUS)
    for c, d in m.cash:
        before = m.cash[c, d - 1] if d else 40
        m.rows.add(m.cash[c, d] == before + m.left[c, d] - m.drawn[c, d] + m.refused[c, d])
        m.rows.add(m.left[c, d] <= 160 * m.visit[c, d])
    for d in ds:
        m.rows.add(sum(m.visit[:, d]) <= machines // 3)
    running = 0.12 * sum(m.cash.values()) + 2.5 * sum(m.refused.values())
    return finished(m, 21 * sum(m.visit.values()) + running, m.visit, m.left)


def containers(lanes: int = 6, weeks: int = 4) -> Any:
    """Book containers, then hire more at short notice or let cargo wait a week."""
    (m, rng), ls, ws = start(25), range(lanes), range(weeks)
    price, usual = rng.uniform(9, 20, lanes), rng.uniform(60, 260, lanes).repeat(weeks)
    m.cargo = smc.RandomParam(ls, ws, distribution=stats.lognorm(0.3, scale=usual))
    m.booked, m.hired = pyo.Var(ls, ws, within=WHOLE), pyo.Var(ls, ws, within=WHOLE)
    m.waits = pyo.Var(ls, ws, within=PLUS)
    for k, w in m.waits:
        due = m.cargo[k, w] + (m.waits[k, w - 1] if w else 0)
        m.rows.add(33 * (m.booked[k, w] + m.hired[k, w]) + m.waits[k, w] >= due)
    for w in ws:
        m.rows.add(sum(m.booked[:, w]) <= 5 * lanes)
    boxes = sum(price[k] * (m.booked[k, w] + 1.8 * m.hired[k, w]) for k, w in m.booked)
    waiting = sum((0.35 + 1.5 * (w == weeks - 1)) * m.waits[k, w] for k, w in m.waits)
    return finished(m, boxes + waiting, m.booked)


UNSEEN = contracts, sensors, overbooking, cashpoints, containers
