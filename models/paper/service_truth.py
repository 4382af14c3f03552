"""Models with a requirement, whose true costs and levels have closed forms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

import pyomo_smc as smc
from pyomo_smc.problem import Array

from .truth import Case

_DEMAND = stats.norm(100, 20)
_SHORTAGE_COST = 1.5


class ServiceCase(NamedTuple):
    case: Case
    level: Callable[[Array], float]
    """What a decision truly reaches."""


def joint_chance() -> ServiceCase:
    m = _sites(2)
    m.covered = pyo.Constraint(m.sites, rule=lambda m, i: m.x[i] >= m.demand[i])
    smc.declare_chance(m.covered, 0.9)
    best = np.full(2, _DEMAND.ppf(0.9**0.5))
    return _case("two sites, covered together", m, best, lambda x: _DEMAND.cdf(x).prod())


def sampled_quantile() -> ServiceCase:
    """The need is a product of two lognormals, which the solver can only sample."""
    m = _sites(1)
    m.factor = smc.RandomParam(range(2), distribution=stats.lognorm(0.2))
    m.covered = pyo.Constraint(expr=m.x[0] >= 100 * m.factor[0] * m.factor[1])
    smc.declare_chance(m.covered, 0.9)
    need = stats.lognorm(0.2 * 2**0.5, scale=100)
    return _case("one site, covered", m, need.ppf([0.9]), lambda x: need.cdf(x[0]))


def mean_shortfall() -> ServiceCase:
    m = _sites(1)
    m.little = pyo.Constraint(expr=m.short[0] <= 2)
    smc.declare_expectation(m.little)
    best = np.array([optimize.brentq(lambda x: _shortfall(x) - 2, 100, 200)])
    return _case("one site, mean shortfall", m, best, lambda x: _shortfall(x[0]))


def _sites(count: int) -> Any:
    m = pyo.ConcreteModel()
    m.sites = pyo.RangeSet(0, count - 1)
    m.x, m.short = (pyo.Var(m.sites, within=pyo.NonNegativeReals) for _ in range(2))
    m.demand = smc.RandomParam(m.sites, distribution=_DEMAND)
    m.meet = pyo.Constraint(m.sites, rule=lambda m, i: m.x[i] + m.short[i] >= m.demand[i])
    m.cost = pyo.Objective(expr=sum(m.x.values()) + _SHORTAGE_COST * sum(m.short.values()))
    smc.declare_first_stage(m.x)
    return m


def _case(name: str, model: Any, best: Array, level: Callable[[Array], float]) -> ServiceCase:
    def cost(x: Array) -> float:
        return float(np.sum(x + _SHORTAGE_COST * _shortfall(x)))

    return ServiceCase(Case(name, model, cost, cost(best)), level)


def _shortfall(x: Any) -> Any:
    score = (x - _DEMAND.mean()) / _DEMAND.std()
    return _DEMAND.std() * (stats.norm.pdf(score) - score * stats.norm.sf(score))
