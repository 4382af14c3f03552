"""The stopping criteria, in the order in which a solved sample meets them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.paper.directions import optimality_test
from pyomo_smc.methods.saa.gap import GapBound
from pyomo_smc.methods.saa.rounds import MOST_REFITS, ROUNDING, AnotherRound, Round
from pyomo_smc.oracle import Tail
from pyomo_smc.statistics.estimates import Estimate
from pyomo_smc.statistics.gap import OptimumBounds
from pyomo_smc.work import STEP

STALLED_GAP = 1e-7
"""An exact solve may stall at this share of the costs' terms."""
_REPLICATE_SHARE = 0.25
"""Of what a sample's optimisation may leave unsolved, what each replicate's may."""
_UNSEEN_SHARE = 0.85
"""With an allowance for unseen events above this, no gap bound is likely to meet the tolerance."""
SPARE = 1.5
"""The next sample is this much larger than the bound seems to need, as that is an estimate."""
_FUTILE_GROWTH, _FUTILE_SHARE = 8, 0.75
"""Sampling error falls far below this share when a sample grows by this factor."""
_CONTRADICTION = 2.0
"""Fresh scenarios cast doubt on the search's if their deviation is this many times larger, or
their mean this many joint half-widths away, which is about four standard errors."""
_TESTED_COLUMNS = 500
"""Hotelling's test, which is only reported, takes the cube of this to make."""
_TOO_HARD = "The samples' MIPs are too hard for a closer bound. Raise the tolerance."


class WarmedUp:
    """Most of the way from the mean-value decision (23) can be found on few scenarios."""

    def judge(self, solved: Round) -> Iterable[float]:
        if solved.is_warm_up:
            raise AnotherRound(solved.sizes.after(solved.sample.size))
        return ()


class SupportSolved:
    """Over every scenario, the gap is certain."""

    def judge(self, solved: Round) -> Iterable[float]:
        if not solved.sample.exact:
            return ()
        run, passes, size = solved.run, solved.passes, solved.sample.size
        # Bounds that cross by rounding are uncertain by that much.
        gap = abs(passes.upper - passes.lower)
        allowed = max(solved.exact_goal(STALLED_GAP), 100 * ROUNDING * passes.magnitude)
        run.best = replace(solved.candidate, gap_bound=gap, tolerance=allowed)
        if gap > allowed:
            raise Stop(Status.STALLED, f"Rounding errors keep the gap at {gap:.3g}.")
        run.bounds = OptimumBounds(solved.sample, np.array([passes.lower]))
        every = f"all {size:,} scenarios" if size > 1 else "the one scenario"
        solved.message = f"Solved exactly, over {every}."
        if gap > STALLED_GAP * passes.magnitude:
            solved.message = f"Solved over {every}, to within {gap:.3g} of the optimum."
        return ()


class TailsReached:
    """The sample must reach the rare outcomes that matter, and leave little room for others."""

    def judge(self, solved: Round) -> Iterable[float]:
        if solved.sample.exact:
            return ()
        run, rounds, sizes, size = solved.run, solved.rounds, solved.sizes, solved.sample.size
        run.turn_to("looking for rare outcomes")
        solved.tail = solved.oracle.tail(solved.x, solved.estimate)
        if run.follow(solved.tail) and rounds.refits < MOST_REFITS:
            rounds.refits += 1
            raise AnotherRound(size)
        if solved.unseen > _UNSEEN_SHARE * solved.aim and size < sizes.largest:
            sizes.require_hope(size * solved.allowance / solved.tolerance)
            raise AnotherRound(sizes.grown(size, SPARE * solved.unseen / solved.aim))
        return ()


class GapBounded:
    """The replicates must prove that little can be gained (Mak, Morton and Wood)."""

    def __init__(self) -> None:
        self._earlier: list[tuple[int, float]] = []
        self._unsolved = 0.0

    def judge(self, solved: Round) -> Iterator[float]:
        if solved.sample.exact:
            return
        size, aim = solved.sample.size, solved.aim
        yield from self._bound(solved, aim)
        if solved.gap <= aim:
            return
        reason = f"The gap bound is {solved.gap:.3g} and the tolerance {aim:.3g}"
        # What hard MIPs leave unsolved is no sampling error, and a larger sample keeps it.
        is_futile = self._unsolved > _FUTILE_SHARE * solved.gap > aim or any(
            size >= _FUTILE_GROWTH * earlier and solved.gap > _FUTILE_SHARE * gap
            for earlier, gap in self._earlier
        )
        if solved.oracle.has_integers and is_futile:
            raise Stop(Status.ITERATION_LIMIT, f"{reason}. {_TOO_HARD}")
        self._earlier.append((size, solved.gap))
        raise AnotherRound(solved.sizes.grown(size, SPARE * solved.gap / aim, reason))

    def _bound(self, solved: Round, aim: float) -> Iterator[float]:
        """Sets a gap within `aim` if this sample can prove it, or else a guess at what it can."""
        run, goal = solved.run, _REPLICATE_SHARE * solved.rounds.search_share * aim
        candidate, estimate, unseen = solved.candidate, solved.estimate, solved.unseen
        costs = estimate.value + estimate.replicate_deviations()
        solved.announce("bounding the gap")
        with ExitStack() as stack:
            replicates = [stack.enter_context(closing(r)) for r in solved.solver.replicates(unseen)]
            bound = GapBound(replicates, costs, run.options.confidence, unseen)
            while True:
                solved.gap, self._unsolved = bound.value(goal), bound.unsolved
                bounds = OptimumBounds(
                    estimate.sample, bound.optima, unseen - solved.allowance, candidate.x
                )
                lower = solved.rounds.standings.take_bounds(solved.passes, bounds)
                solved.rounds.lower = max(solved.rounds.lower, lower)
                latest = replace(candidate, gap_bound=solved.gap, notes=solved.tail.notes)
                if solved.gap <= aim:
                    run.best, run.bounds = replace(latest, tolerance=solved.tolerance), bounds
                run.record("bound", latest)
                if solved.gap <= aim:
                    return
                if bound.best_case > aim and estimate.sample.size < solved.sizes.largest:
                    solved.gap = min(solved.gap, 2 * bound.best_case)
                    return
                yield max(each.next_work for each in replicates)
                solved.announce("bounding the gap")
                run.check_limits()
                run.clock.count(STEP)
                if not bound.refine(goal):
                    return
                if not solved.passes.is_inside(candidate.x):  # A feasibility cut took it away.
                    solved.gap = 2 * aim
                    return


class FreshlyChecked:
    """Fresh scenarios must agree with the search's, and give an interval narrow enough for (29)."""

    def judge(self, solved: Round) -> Iterable[float]:
        if solved.sample.exact:
            return ()
        run, sizes, seen, gap = solved.run, solved.sizes, solved.estimate, solved.gap
        tolerance = solved.tolerance
        size = sizes.first_check(seen, tolerance)
        while True:
            fresh = check(solved, size)
            assert run.best is not None
            run.best = replace(run.best, gap_bound=gap)
            run.record("check", run.best)
            if run.has_tolerance:
                tolerance = solved.floored(run.tolerance(fresh))
            if contradicts(solved, fresh, gap):
                run.best, run.bounds = replace(run.best, gap_bound=math.inf), None
            if run.best.gap_bound > tolerance:
                reason = "Fresh scenarios showed costs that the search had not met"
                raise AnotherRound(sizes.grown(seen.sample.size, 4, reason))
            if (width := 2 * run.best.half_width) <= tolerance:
                run.best = replace(run.best, tolerance=tolerance)
                return ()
            reason = f"The interval is {width:.3g} wide and the tolerance {tolerance:.3g}"
            size = sizes.next_check(fresh, tolerance, reason)


def check(solved: Round, size: int) -> Estimate:
    """Evaluate the round's decision on so many fresh scenarios, and make that `run.best`."""
    run, x = solved.run, solved.x
    run.check_limits()
    run.turn_to(f"checking the decision on {size:,} fresh scenarios")
    fresh, tail = _evaluated(solved, size)
    evaluated = run.candidate(x, fresh, unbiased=True)
    run.best = replace(
        evaluated,
        half_width=evaluated.half_width + tail.cost,
        hotelling=optimality_test(run.region, x, fresh, run.options.mu),
        exact=False,
        notes=tail.notes,
    )
    return fresh


def contradicts(solved: Round, fresh: Estimate, bias: float) -> bool:
    """Whether the check casts doubt on the search, whose own mean is too low by up to `bias`."""
    seen, best = solved.estimate, solved.run.best
    assert best is not None
    expected = bias + _CONTRADICTION * math.hypot(solved.candidate.half_width, best.half_width)
    is_wilder = fresh.deviation > _CONTRADICTION * solved.floored(seen.deviation)
    return abs(fresh.value - seen.value) > solved.floored(expected) or (
        is_wilder and seen.sample.mixture is fresh.sample.mixture
    )


def _evaluated(solved: Round, size: int) -> tuple[Estimate, Tail]:
    """The sample is drawn again if its size makes the tails matter."""
    run, oracle, x = solved.run, solved.oracle, solved.x
    is_tested = not (solved.sizes.has_mips or oracle.penalties) and len(x) <= _TESTED_COLUMNS
    while True:
        was_plain = run.mixture is None
        fresh = oracle.estimate(x, solved.sizes.check_sample(size), gradients=is_tested)
        tail = oracle.tail(x, fresh)
        if not (run.follow(tail) and was_plain):
            return fresh, tail
