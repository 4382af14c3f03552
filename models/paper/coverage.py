"""How often the 95% interval holds the decision's true cost, and the gap bound its true gap."""

from __future__ import annotations

import itertools
import sys
from typing import Any, NamedTuple

import numpy as np

from pyomo_smc.problem import Array

from . import rare, service_truth, truth
from .solving import decision_of, solve
from .study import Study

_ROUNDING = 1e-9
_SMALL_SAMPLES, _SERVICE_SAMPLES = (16, 64), 16_384


class Coverage(NamedTuple):
    """Shares of the runs. One that returns no decision counts as a miss."""

    optimal: float
    interval: float
    gap_bound: float
    gap_within_tolerance: float


def coverage(case: truth.Case, seeds: range, tolerance: float | None, **options: Any) -> Coverage:
    """Without a tolerance, the true gap is held against 1% of the optimum."""
    outcomes, slack = [], _ROUNDING * abs(case.optimum)
    for seed in seeds:
        report = solve(case.model, seed=seed, tolerance=tolerance, **options)
        cost = case.cost_of(report) if report.decision else np.nan
        (low, high), gap = report.interval, cost - case.optimum
        held = low - slack <= cost <= high + slack, gap <= report.gap_bound + slack
        outcomes.append(
            [report.status == "optimal", *held, gap <= (tolerance or 0.01 * abs(case.optimum))]
        )
    return Coverage(*np.mean(outcomes, axis=0))


def service_coverage(service: service_truth.ServiceCase, seeds: range, **options: Any) -> Array:
    """Shares of the runs: optimal, and each of a report's four statements true."""
    case, outcomes = service.case, []
    for seed in seeds:
        report = solve(case.model, seed=seed, **options)
        if not report.decision:
            outcomes.append([False] * 5)
            continue
        (level,), cost = report.requirements, case.cost_of(report)
        reached = service.level(decision_of(report))
        shortfall = (level.target - reached) * (1 if level.sense == ">=" else -1)
        outcomes.append(
            [
                report.status == "optimal",
                report.interval[0] <= cost <= report.interval[1],
                cost - case.optimum <= report.gap_bound,
                level.interval[0] <= reached <= level.interval[1],
                shortfall <= level.margin,
            ]
        )
    return np.mean(outcomes, axis=0)


def run_for_small_samples(study: Study) -> None:
    """What a stop reports when the search and the check have each had only a few scenarios."""
    seeds, rows, cases = study.seeds(1, 200), [], [truth.normal_newsvendor()]
    if study.full:
        cases += [truth.lognormal_newsvendor(), truth.manpower_case(10), truth.trucks_case()]
    for case, size in itertools.product(cases, _SMALL_SAMPLES):
        shares = coverage(case, seeds, None, max_samples=size)
        rows.append([case.name, str(size), f"{shares.interval:.1%}", f"{shares.gap_bound:.1%}"])
    header = ["problem", "max_samples", "interval holds", "gap bound holds"]
    study.table("small", f"Coverage on small samples, over {len(seeds)} seeds", header, rows)


def run_for_rare_outcomes(study: Study) -> None:
    """With no options. The models with hundreds of Params get a quarter of the seeds."""
    rows = []
    for build in rare.FAMILIES if study.full else rare.FAMILIES[:1]:
        case = build()
        seeds = study.seeds(1, 100 if len(case.model.short) + len(case.model.demand) < 100 else 25)
        shares = coverage(case, seeds, None)
        rows.append([case.name, str(len(seeds)), *(f"{share:.0%}" for share in shares)])
    header = ["problem", "seeds", "optimal", "interval holds", "gap bound holds"]
    study.table("rare", "Coverage where rare outcomes decide", [*header, "true gap under 1%"], rows)


def run_for_requirements(study: Study) -> None:
    """Samples are capped, which makes the runs cheap and the statements harder to keep."""
    seeds, rows = study.seeds(1, 200), []
    cases = [service_truth.sampled_quantile()]
    if study.full:
        cases += [service_truth.joint_chance(), service_truth.mean_shortfall()]
    for service in cases:
        shares = service_coverage(service, seeds, max_samples=_SERVICE_SAMPLES)
        rows.append([service.case.name, *(f"{share:.1%}" for share in shares)])
    header = ["problem", "optimal", "interval holds", "gap bound holds"]
    header += ["level's interval holds", "requirement holds within its margin"]
    study.table("service", f"Coverage with requirements, over {len(seeds)} seeds", header, rows)


def run(study: Study) -> None:
    """Tolerances are 4% to 7% of the deviation of one scenario's cost, to keep samples small."""
    seeds = study.seeds(3, 200)
    cases = [(truth.normal_newsvendor(), 2.0), (truth.rare_loss_newsvendor(), 5.0)]
    if study.full:
        cases.insert(1, (truth.lognormal_newsvendor(), 8.0))
    smooth = len(cases)
    if study.full:
        cases += [(truth.manpower_case(10), 100.0), (truth.trucks_case(), 1.5)]
    if study.smps is None:
        print("Coverage leaves out lands and gbd: name their folder with --smps.\n")
    else:
        cases += [(truth.lands_case(study.smps), 4.0), (truth.gbd_case(study.smps), 40.0)]
    rows = []
    for number, (case, tolerance) in enumerate(cases):
        kinds = [("auto", sampling) for sampling in ("sobol", "lhs", "iid")]
        for method, sampling in kinds + [("paper", "iid")] * (number < smooth):
            shares = coverage(case, seeds, tolerance, method=method, sampling=sampling)
            cells = [f"{share:.1%}" for share in shares]
            cells[2] = cells[2] if method == "auto" else "none given"
            rows.append([case.name, f"{tolerance:g}", method, sampling, *cells])
            if study.full:
                print(*rows[-1], sep="; ", file=sys.stderr)
    header = ["problem", "tolerance", "method", "sampling", "optimal", "interval holds"]
    header += ["gap bound holds", "true gap within tolerance"]
    study.table("coverage", f"Coverage at 95% confidence, over {len(seeds)} seeds", header, rows)
    run_for_small_samples(study)
    run_for_rare_outcomes(study)
    run_for_requirements(study)
