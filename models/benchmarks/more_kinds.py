"""Ten more kinds of two-stage model with made-up data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

import pyomo_smc as smc

from .kinds import PLUS, WHOLE, finished, start


def platelets(groups: int = 4, days: int = 21, life: int = 3) -> Any:
    """Book collections of a blood product that keeps three days. A group can serve the next."""
    (m, rng), gs, ds = start(11), range(groups), range(days)
    usual = np.outer(rng.uniform(4, 25, groups), 1 + 0.3 * np.sin(np.arange(days) * 0.9))
    m.need = smc.RandomParam(gs, ds, distribution=stats.nbinom(6, 6 / (6 + usual.ravel())))
    uses = [(g, d, to, d + age) for g in gs for d in ds for to in (g, g + 1) for age in range(life)]
    uses = [use for use in uses if use[2] < groups and use[3] < days]
    m.booked, m.urgent, m.given = (pyo.Var(*on, within=PLUS) for on in [(gs, ds)] * 2 + [[uses]])
    for g, d in m.booked:
        m.rows.add(sum(m.given[g, d, :, :]) <= m.booked[g, d])
        m.rows.add(sum(m.given[:, :, g, d]) + m.urgent[g, d] >= m.need[g, d])
    giving = sum((0.4 * (to - g) + 0.1 * (on - d)) * m.given[g, d, to, on] for g, d, to, on in uses)
    return finished(m, 5 * sum(m.booked.values()) + 21 * sum(m.urgent.values()) + giving, m.booked)


def overhauls(units: int = 14, weeks: int = 20) -> Any:
    """Choose when each generator is overhauled, against random loads and breakdowns."""
    (m, rng), us, ws = start(12), range(units), range(weeks)
    size, fuel = rng.uniform(60, 300, units), rng.uniform(15, 60, units)
    load = 0.68 * size.sum() * (1 + 0.15 * np.cos(np.arange(weeks) * 2 * np.pi / weeks))
    m.demand = smc.RandomParam(ws, distribution=stats.norm(load, 0.05 * load))
    m.works = smc.RandomParam(us, ws, distribution=stats.bernoulli(0.95))
    m.begins, m.made = (
        pyo.Var(us, range(weeks - 2), within=pyo.Binary),
        pyo.Var(us, ws, within=PLUS),
    )
    m.bought = pyo.Var(ws, within=PLUS)
    for u in us:
        m.rows.add(sum(m.begins[u, :]) == 1)
    for w in ws:
        out = [sum(m.begins[u, b] for b in range(max(w - 2, 0), min(w + 1, weeks - 2))) for u in us]
        m.rows.add(sum(out) <= 3)
        m.rows.add(sum(m.made[:, w]) + m.bought[w] >= m.demand[w])
        for u in us:
            m.rows.add(m.made[u, w] <= size[u] * m.works[u, w] * (1 - out[u]))
    running = sum(fuel[u] * m.made[u, w] for u, w in m.made)
    return finished(m, running + 250 * sum(m.bought.values()), m.begins)


def districts(schools: int = 7, areas: int = 45) -> Any:
    """Keep schools and give each area one, then rent classrooms for the pupils who come."""
    (m, rng), ss, zs = start(13), range(schools), range(areas)
    far = np.linalg.norm(rng.random((areas, 2))[:, None] - rng.random((schools, 2)), axis=2)
    usual = rng.uniform(20, 90, areas)
    m.pupils = smc.RandomParam(zs, distribution=stats.lognorm(0.25, scale=usual))
    m.kept, m.sent = pyo.Var(ss, within=pyo.Binary), pyo.Var(zs, ss, within=pyo.Binary)
    m.rented = pyo.Var(ss, within=WHOLE)
    for a in zs:
        m.rows.add(sum(m.sent[a, :]) == 1)
    for s in ss:
        m.rows.add(sum(m.sent[:, s]) <= areas * m.kept[s])
        m.rows.add(sum(m.pupils[a] * m.sent[a, s] for a in zs) <= 480 + 28 * m.rented[s])
    travel = sum(3 * usual[a] * far[a, s] * m.sent[a, s] for a, s in m.sent)
    return finished(m, 420 * sum(m.kept[:]) + travel + 70 * sum(m.rented[:]), m.kept, m.sent)


def pension(bonds: int = 150, years: int = 25) -> Any:
    """Buy bonds that may default, then lend or borrow at random rates to pay the pensions."""
    (m, rng), bs, ys = start(14), range(bonds), range(years)
    due, risk = rng.integers(0, years, bonds), rng.uniform(0.005, 0.06, bonds)
    coupon = rng.uniform(0.02, 0.06, bonds)
    pays = (np.arange(years) <= due[:, None]) * coupon[:, None] + np.eye(years)[due]
    price = pays @ 1.035 ** -np.arange(1.0, years + 1) * (1 - 0.9 * risk)
    m.sound = smc.RandomParam(bs, distribution=stats.bernoulli(1 - risk))
    m.rate = smc.RandomParam(ys, distribution=stats.uniform(0.0, 0.04))
    m.owed = smc.RandomParam(ys, distribution=stats.gamma(60, scale=0.96 ** np.arange(years)))
    m.held, m.lent, m.added = pyo.Var(bs, within=PLUS), *(pyo.Var(ys, within=PLUS) for _ in "ab")
    for y in ys:
        income = sum(pays[b, y] * m.sound[b] * m.held[b] for b in bs if pays[b, y])
        carried = (1 + m.rate[y]) * m.lent[y - 1] if y else 0
        m.rows.add(income + carried + m.added[y] - m.lent[y] == m.owed[y])
    adding = sum(2 * 0.966**y * m.added[y] for y in ys)
    return finished(m, sum(price[b] * m.held[b] for b in bs) + adding, m.held)


def leases(kinds: int = 4, routes: int = 4, seasons: int = 4) -> Any:
    """Lease aircraft, then fly whole numbers of trips in each season."""
    (m, rng), ks, rs, ss = start(15), range(kinds), range(routes), range(seasons)
    seats, hours = np.array([70, 120, 180, 260]), rng.uniform(2, 9, routes)
    usual = np.outer(rng.uniform(300, 1500, routes), rng.uniform(0.7, 1.3, seasons))
    m.want = smc.RandomParam(rs, ss, distribution=stats.gamma(12, scale=usual.ravel() / 12))
    m.leased, m.trips = pyo.Var(ks, within=WHOLE), pyo.Var(ks, rs, ss, within=WHOLE)
    m.flown = pyo.Var(rs, ss, bounds=lambda m, r, s: (0, m.want[r, s]))
    for s in ss:
        for k in ks:
            m.rows.add(sum(hours[r] * m.trips[k, r, s] for r in rs) <= 70 * m.leased[k])
        for r in rs:
            m.rows.add(m.flown[r, s] <= sum(seats[k] * m.trips[k, r, s] for k in ks))
    flying = sum(hours[r] * (25 + 0.35 * seats[k]) * m.trips[k, r, s] for k, r, s in m.trips)
    fares = sum((1 + 0.9 * hours[r]) * m.flown[r, s] for r, s in m.flown)
    leasing = sum(90 * seats[k] ** 0.9 * m.leased[k] for k in ks)
    return finished(m, leasing + flying - fares, m.leased)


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


MORE_KINDS = (
    *(platelets, overhauls, districts, pension, leases),
    *(contracts, sensors, overbooking, cashpoints, containers),
)
