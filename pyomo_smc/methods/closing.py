"""How a run ends: whatever stopped it, the figures are those of the decision that is returned."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pyomo_smc.limits import STOPS, Status, Stop
from pyomo_smc.methods.run import PRECISION, Candidate, Run, Solution
from pyomo_smc.oracle import InfeasibleDecision, Tail
from pyomo_smc.problem import Array
from pyomo_smc.statistics.estimates import Estimate, unseen_cost
from pyomo_smc.statistics.gap import OptimumBounds
from pyomo_smc.uncertainty.sampling import EXACT, Sample

_SECONDS = 0.8
"""What an evaluation may take after the time limit or Ctrl-C."""
_WANTED_SIZE, _MOST_RESERVED = 2048, 0.1
"""Where so many scenarios take longer, the search leaves them up to this share of the limit."""
_FIRST_SIZE, _PILOT_SIZE, _FULL_SIZE, _REPLICATES = 32, 256, 8192, 16
_LEAST_GROWTH, _MOST_GROWTH, _SPARE = 1.5, 8, 1.25
_UNEXPLORED = ("There was no time to look for rare outcomes, which the bounds may miss.",)


def execute(run: Run, method: Callable[[], str]) -> Solution:
    """Run `method`, which returns a message once `run.best` is as accurate as it can make it."""
    try:
        status, message = Status.OPTIMAL, method()
    except STOPS as error:
        stop = Stop.of(error)
        status, message = stop.status, stop.message
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        run.best = None
    elif status is not Status.OPTIMAL:
        _close(run, status)
    run.turn_to("")
    return _solution(run, status, message)


def reserve_time(run: Run, scenario_work: float) -> None:
    """A hurried evaluation's error would otherwise be most of the gap bound."""
    if run.options.time_limit is not None:
        wanted = max(_WANTED_SIZE * scenario_work - _SECONDS, 0.0)
        run.clock.reserve(min(wanted, _MOST_RESERVED * run.options.time_limit))


def _close(run: Run, status: Status) -> None:
    is_hurried = status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    if is_hurried:
        run.clock.restart(_SECONDS + run.clock.reserved * (status is Status.TIME_LIMIT))
    run.turn_to("evaluating the decision")
    is_cut_short = is_hurried or (
        status is Status.ITERATION_LIMIT and run.options.max_iterations is not None
    )
    if run.best is None and run.unevaluated is not None and is_cut_short:
        run.best, run.unevaluated = Candidate(run.unevaluated), None
    try:
        for better in _evaluations(run, is_hurried):
            run.best = better
    except InfeasibleDecision:
        run.best = None
    except STOPS:
        pass
    if (best := run.best) is None:
        return
    if not (best.unbiased or best.exact):
        note = "There was no time to evaluate this decision on fresh scenarios."
        best = replace(best, half_width=math.inf, notes=(*best.notes, note))
    # A false cut may be what stalled the search.
    run.best = replace(
        best, gap_bound=math.inf if status is Status.STALLED else run.gap_bound(best)
    )


def _evaluations(run: Run, is_hurried: bool) -> Iterator[Candidate]:
    """Ever better figures for the best decision, the quickest first."""
    if (best := run.best) is None:
        return
    if best.exact and run.settle is not None:
        gap = run.gap_bound(best)  # No threshold can bring the cost down by more.
        yield replace(best, half_width=gap, gap_bound=gap)
        yield (best := replace(_summed(run, best.x) or best, gap_bound=gap))
    if best.exact and run.unevaluated is not None and (rival := _summed(run, run.unevaluated)):
        yield (best := min(best, rival, key=lambda each: each.value))
    if run.bounds is not None and not (run.bounds.sample.exact or _is_applied(run.bounds, best)):
        estimate = run.oracle.estimate(best.x, run.bounds.sample, gradients=False)
        gap = min(best.gap_bound, run.bounds.gap(estimate, run.options.confidence))
        yield (best := replace(best, gap_bound=gap))
    if best.unbiased or best.exact:
        return
    largest = min(_FULL_SIZE, run.options.max_samples or _FULL_SIZE)
    support = run.oracle.support_size
    is_listed = support <= largest or (best.sample is not None and best.sample.exact)
    if not is_listed:
        yield from _on_fresh_samples(run, best, _FIRST_SIZE if is_hurried else largest, largest)
    elif is_hurried and min(largest, support) > 4 * _FIRST_SIZE:
        rough = _PILOT_SIZE if min(largest, support) > 4 * _PILOT_SIZE else _FIRST_SIZE
        yield from _on_fresh_samples(run, best, _FIRST_SIZE, rough, explores=False)
    if is_listed:
        summed = run.candidate(best.x, _estimate(run, best.x, _support(run)))
        yield replace(summed, gap_bound=best.gap_bound, hotelling=best.hotelling)


def _is_applied(bounds: OptimumBounds, best: Candidate) -> bool:
    known = bounds.applied_to
    return best.gap_bound < math.inf and known is not None and np.array_equal(known, best.x)


def _on_fresh_samples(
    run: Run, best: Candidate, size: int, largest: int, explores: bool = True
) -> Iterator[Candidate]:
    """Each sample is as large as the last one's pace and the time left allow."""
    size, tail = min(size, largest), None
    while True:
        before = run.clock.remaining
        fresh, estimate = _fresh(run, best.x, size)
        spent = before - run.clock.remaining
        yield _with_fresh(run, best, fresh, tail)
        if explores and size >= min(_PILOT_SIZE, largest):
            tail = run.oracle.tail(best.x, estimate)
            yield _with_fresh(run, best, fresh, tail)
            if run.follow(tail):
                fresh, estimate = _fresh(run, best.x, size)
                tail = run.oracle.tail(best.x, estimate)
                yield _with_fresh(run, best, fresh, tail)
        if size >= largest:
            return
        affordable = run.clock.remaining / (_SPARE * spent) if spent > 0 else math.inf
        growth = min(max(affordable, _LEAST_GROWTH), _MOST_GROWTH)
        size = min(_REPLICATES * math.ceil(growth * size / _REPLICATES), largest)


def _summed(run: Run, x: Array) -> Candidate | None:
    try:
        return run.candidate(x, _estimate(run, x, _support(run)))
    except InfeasibleDecision:
        return None


def _support(run: Run) -> Sample:
    return Sample(EXACT, int(run.oracle.support_size), chunks_per_replicate=4)


def _fresh(run: Run, x: Array, size: int) -> tuple[Candidate, Estimate]:
    """With integer recourse a few MIPs tell what integrality adds, and many LPs the rest."""
    more, split = min(_MOST_GROWTH * size, run.options.max_samples or _FULL_SIZE, _FULL_SIZE), None
    if run.split is not None and run.mixture is None and more >= 2 * size:
        split = run.split(x, _sample(run, more), _sample(run, size))
    if split is None:
        estimate = _estimate(run, x, _sample(run, size))
        return run.candidate(x, estimate, unbiased=True), estimate
    relaxed, premium = split
    error = premium.half_width(run.options.confidence)
    if premium.cost_range <= PRECISION * relaxed.cost_range:  # Its own range tells nothing yet.
        error = unseen_cost(relaxed.cost_range, size, run.options.confidence)
    fresh = run.candidate(x, relaxed, unbiased=True)
    value, half_width = fresh.value + premium.value, math.hypot(fresh.half_width, error)
    return replace(fresh, value=value, half_width=half_width), relaxed


def _sample(run: Run, size: int) -> Sample:
    if run.options.sampling == "iid" or size <= _FIRST_SIZE:
        return run.sample("iid", size, chunks=4)
    return run.sample("lhs", size, _REPLICATES)


def _estimate(run: Run, x: Array, sample: Sample) -> Estimate:
    return run.settle(x, sample) if run.settle else run.oracle.estimate(x, sample, gradients=False)


def _with_fresh(run: Run, searched: Candidate, fresh: Candidate, tail: Tail | None) -> Candidate:
    """The fresh estimate, unless it contradicts what a larger sample saw."""
    half_width = fresh.half_width + (tail.cost if tail else 0.0)
    notes = tail.notes if tail else _UNEXPLORED
    apart = abs(fresh.value - searched.value)
    if searched.sample_size > fresh.sample_size and apart > half_width + searched.half_width:
        half_width = apart + searched.half_width
        notes += (
            f"The search's {searched.sample_size:,} scenarios gave an objective of "
            f"{run.in_model_terms(searched)[0]:.6g}, which {fresh.sample_size:,} fresh ones "
            "contradict. The interval covers both.",
        )
    gap, test = searched.gap_bound + (tail.cost + tail.gain if tail else 0.0), searched.hotelling
    return replace(fresh, half_width=half_width, gap_bound=gap, hotelling=test, notes=notes)


def _solution(run: Run, status: Status, message: str) -> Solution:
    ending = Solution(status, message, run.seed, run.oracle.evaluations, tuple(run.history))
    if status is not Status.STALLED:
        ending = replace(ending, bound=run.lower + run.constant)
    ending = replace(ending, work=run.work, prices=run.prices)
    if (best := run.best) is None:
        return ending
    objective, interval = run.in_model_terms(best)
    return replace(
        ending,
        x=best.x,
        objective=objective,
        interval=interval,
        gap_bound=float(best.gap_bound),
        exact=best.exact and status is Status.OPTIMAL,
        hotelling=best.hotelling,
        sample=best.sample,
        sample_size=best.sample_size,
        notes=best.notes,
        tolerance=best.tolerance,
        measured=best.levels,
    )
