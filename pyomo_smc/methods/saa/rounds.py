"""Sequential sample average approximation: rounds on growing samples (Bayraksan and Morton).

A round solves one sample, and then goes before a list of stopping criteria. The first that is not
satisfied asks for another round. A support that is cheap to list takes the place of a sample.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Protocol

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import MIP_GAP, PRECISION, Candidate, Run, default_tolerance
from pyomo_smc.methods.saa.contract import SampleUnbounded, SolverMaker
from pyomo_smc.methods.saa.sizes import CHEAP, Sizes
from pyomo_smc.methods.saa.standings import Standings, candidate
from pyomo_smc.oracle import CutOracle, InfeasibleDecision, Tail
from pyomo_smc.problem import Array
from pyomo_smc.statistics.estimates import Estimate, unseen_cost
from pyomo_smc.statistics.gap import OptimumBounds
from pyomo_smc.uncertainty.sampling import Sample
from pyomo_smc.work import STEP

_SEARCH_SHARE, _COMBINATORIAL_SHARE = 0.25, 0.4
"""Of the tolerance, what a sample's own optimisation may leave; more where proofs are dear."""
_POLISH_SHARE, _PRICED_POLISH, _POLISH_STEPS = 1e-4, 1e-2, 30
"""A cheap search goes on to this share of the default tolerance, for a better decision. Under
requirements, whose passes are dearer, to the second."""
_NOISE = 8
"""A sample's best decision loses about this many deviations, over its size, to the true one."""
_OF_ERROR = 0.5
"""With integer recourse a warm-up leaves this share of its sampling error: the next sample's
relaxation is a cheaper way to a closer bound."""
ROUNDING = 1e-12
"""The share of the costs' terms beyond which no solve can see."""
_PRICED_PRECISION, _PRICED_WARM_UP = 1e-6, 1e-3
"""`PRECISION` where requirements are priced, and what a warm-up then leaves at least."""
_PATIENCE = 2.0
"""After this much work an exact solve with integers counts as hard, and settles for a tolerance."""
_MOST_PASSES = 5000
"""For one sample, unless `max_iterations` is given."""
MOST_REFITS = 3
"""Rounds that are repeated at the same size, because their sample missed tails that matter."""
_QUIET_WORK = 1.0
"""The log gets a line after this much work, even if no pass was made."""


class AnotherRound(Exception):
    """Raised by a criterion, with the size of the next sample. None repeats the same one."""

    def __init__(self, size: int | None = None) -> None:
        self.size = size


class Criterion(Protocol):
    def judge(self, solved: Round) -> Iterable[float]:
        """Raise `AnotherRound` unless satisfied. Yield after each step of any long work."""


class Rounds:
    """One solver's way to a certificate. Each yield lets the race give another solver a turn."""

    def __init__(
        self,
        run: Run,
        oracle: CutOracle,
        standings: Standings,
        sizes: Sizes,
        make_solver: SolverMaker,
        criteria: Sequence[Criterion],
        start: Array,
    ) -> None:
        self.run, self.oracle, self.standings, self.sizes = run, oracle, standings, sizes
        self.make_solver, self._criteria, self.x = make_solver, criteria, start
        self.first_decrease: float | None = None
        self.search_share = _COMBINATORIAL_SHARE if sizes.is_combinatorial else _SEARCH_SHARE
        self.lower = -math.inf
        """What these rounds on their own say of the optimum."""
        self.refits = self._unbounded_samples = 0

    def steps(self) -> Generator[float, None, Round]:
        """Yields the work of the next step where that is known, and returns the last round."""
        sample = self.sizes.sample(self.sizes.first)
        while True:
            size: int | None = sample.size
            try:
                with closing((current := Round(self, sample)).solver):
                    yield from current.solve()
                    for criterion in self._criteria:
                        yield from criterion.judge(current)
                return current
            except AnotherRound as request:
                size = request.size
            except InfeasibleDecision as error:
                self.run.exclude(error)
                size = self.sizes.grown(sample.size, 2, "Fresh scenarios keep finding no recourse")
            except SampleUnbounded as error:
                self.standings.forget()
                size = self._after_unbounded(sample, error.args[0])
            sample = sample if size is None else self.sizes.sample(size)

    def _after_unbounded(self, sample: Sample, column: int) -> int | None:
        """A slope near zero can have either sign in one sample, and a rare loss can reverse it."""
        run, size, penalties = self.run, sample.size, self.oracle.penalties
        if penalties is not None and penalties.raise_weights(penalties.weights > 0, far=True):
            run.best = None
            return None
        if self.sizes.is_warm_up(sample):
            run.best = None
            return self.sizes.after(size)
        if not sample.exact and run.best is not None and self.refits < MOST_REFITS:
            x, run.best = run.best.x, None
            try:
                estimate = self.oracle.estimate(x, self.sizes.sample(size), gradients=False)
                if run.follow(self.oracle.tail(x, estimate)):
                    self.refits += 1
                    return size
            except InfeasibleDecision as infeasible:
                run.exclude(infeasible)
                return size
        self._unbounded_samples += 1
        if sample.exact or self._unbounded_samples > 1 or size >= self.sizes.largest:
            raise Stop.unbounded_along(self.oracle.columns.names[column]) from None
        return self.sizes.grown(size, math.inf)


class Round:
    """One sample on its way to being solved, and what the criteria have found out about it."""

    def __init__(self, rounds: Rounds, sample: Sample) -> None:
        self.rounds, self.run, self.oracle, self.sizes = (
            rounds,
            rounds.run,
            rounds.oracle,
            rounds.sizes,
        )
        self.sample, self.is_warm_up = sample, rounds.sizes.is_warm_up(sample)
        self.passes = rounds.standings.record_for(sample)
        self.solver = rounds.make_solver(self.passes, rounds.x, rounds.first_decrease)
        self.tail, self.gap, self.lower = Tail(), math.inf, -math.inf
        self.measured: Estimate | None = None
        """The decision's estimate on this sample, with the levels that it reaches."""
        self.message = "The interval and the gap bound meet the tolerance."
        self._logged, self._logged_work, self._is_new = (
            self.passes.latest,
            self.run.clock.work,
            True,
        )

    @property
    def x(self) -> Array:
        assert self.passes.incumbent is not None
        return self.passes.incumbent.x

    @property
    def estimate(self) -> Estimate:
        guide = self.solver.guide
        return guide.estimate(guide.best)

    @property
    def candidate(self) -> Candidate:
        assert self.passes.incumbent is not None
        return candidate(self.passes, self.passes.incumbent)

    @property
    def allowance(self) -> float:
        """For events too rare for this sample."""
        return unseen_cost(self.estimate.cost_range, self.sample.size, self.run.options.confidence)

    @property
    def unseen(self) -> float:
        return self.allowance + self.tail.cost + self.tail.gain

    @property
    def tolerance(self) -> float:
        return self.floored(self.run.tolerance(self.estimate))

    @property
    def aim(self) -> float:
        """The tolerance, or the default one while that is both tighter and cheap to reach."""
        if not self.sizes.can_spare(self.sample.size):
            return self.tolerance
        default = max(default_tolerance(self.estimate), self.run.margin_worth)
        return min(self.tolerance, max(default, self._precision * self.solver.guide.magnitude))

    def floored(self, tolerance: float) -> float:
        is_plain = self.run.has_tolerance and self.oracle.penalties is None
        share = 10 * ROUNDING if is_plain else self._precision
        return max(tolerance, share * self.solver.guide.magnitude)

    def exact_goal(self, share: float) -> float:
        """This share of the costs' terms, or the user's tolerance if that is less."""
        run, magnitude, value = self.run, self.solver.guide.magnitude, self.estimate.value
        if self.oracle.penalties is not None:
            share = max(share * _PRICED_PRECISION / 10 / PRECISION, PRECISION)
        goal = max(min([share * magnitude, *run.asked(value)]), ROUNDING * magnitude)
        if run.work_done < _PATIENCE or not (
            self.oracle.has_integers or self.oracle.columns.integer.any()
        ):
            return goal
        default = max(
            MIP_GAP * abs(value + run.constant) * self.oracle.has_integers, run.margin_worth
        )
        return max(goal, min(run.asked(value), default=default))

    def solve(self) -> Iterator[float]:
        rounds = self.rounds
        if self.sample.exact:
            yield from self._narrow(lambda: self.exact_goal(PRECISION))
            yield from self._narrow(lambda: self.exact_goal(ROUNDING), most_steps=2)
        else:
            yield from self._narrow(self._goal)
        if self.passes.incumbent is None:
            if self.is_warm_up:
                raise AnotherRound(self.sizes.after(self.sample.size))
            raise Stop(Status.STALLED, "Rounding errors hid every feasible decision.")
        if not (self.sample.exact or self.is_warm_up or self.sizes.is_combinatorial):
            yield from self._polish()
        rounds.x, rounds.first_decrease = self.x, None if self.sample.exact else 2 * self._goal()

    @property
    def _precision(self) -> float:
        return PRECISION if self.oracle.penalties is None else 10 * _PRICED_PRECISION

    @property
    def _error(self) -> float:
        return self.estimate.half_width(self.run.options.confidence)

    @property
    def _is_outgrown(self) -> bool:
        """A warm-up's tree ends once it is dearer than passes, or has less to gain than they do."""
        if not (self.is_warm_up and self.solver.master_work and self.passes.incumbent):
            return False
        growth = self.sizes.after(self.sample.size) / self.sample.size
        gap = self.passes.upper - self.solver.lower
        return gap < self._error or self.solver.master_work > growth * self.passes.work

    def _goal(self) -> float:
        """A sample too small for the aim is solved roughly, unless its decision is the last."""
        share, rough = self.rounds.search_share, self.allowance
        if (
            self.is_warm_up
            and self.oracle.has_integers
            and not (self.sizes.is_small or self.oracle.penalties)
        ):
            return self.floored(_OF_ERROR * self._error)
        if self.is_warm_up:
            least = _PRICED_WARM_UP * self.solver.guide.magnitude * bool(self.oracle.penalties)
            return share * self.floored(
                max(_NOISE * self.estimate.deviation / self.sample.size, least)
            )
        if self.sample.size >= self.sizes.largest and not self.sizes.has_mips:
            rough = min(rough, default_tolerance(self.estimate))
        return share * max(self.aim, rough)

    def _polish(self) -> Iterator[float]:
        if self.allowance < self.aim:
            default = min(default_tolerance(self.estimate), self.tolerance)
            ideal = max(_POLISH_SHARE * default, ROUNDING * self.passes.magnitude)
            ideal = ideal if self.oracle.penalties is None else _PRICED_POLISH * self.tolerance
            affordable = CHEAP // (self.sample.size * self.oracle.effort)
            yield from self._narrow(lambda: ideal, min(_POLISH_STEPS, affordable))

    def _narrow(self, goal: Callable[[], float], most_steps: float = math.inf) -> Iterator[float]:
        """Take steps until the gap on this sample is within `goal()`."""
        run, solver, steps = self.run, self.solver, 0
        while True:
            wanted = math.inf if solver.guide.best is None else goal()
            self.announce(solver.activity)
            is_near = solver.tighten(wanted) <= wanted and self.passes.incumbent is not None
            yield from self._publish()
            if is_near or solver.stalled or steps >= most_steps or self._is_outgrown:
                return
            if len(solver.guide.made) >= _MOST_PASSES and run.options.max_iterations is None:
                raise Stop(
                    Status.ITERATION_LIMIT,
                    f"One sample was not solved in {_MOST_PASSES} passes. Raise max_iterations.",
                )
            yield solver.next_work
            self.announce(solver.activity)
            run.check_limits()
            run.clock.count(STEP)
            solver.step(wanted)
            steps += 1
            yield from self._publish()
            self._log()

    def announce(self, activity: str) -> None:
        scenarios = f"{'all ' * self.sample.exact}{self.sample.size:,} scenarios"
        self.run.turn_to(
            activity if self.oracle.support_size == 1 else f"{activity} on {scenarios}"
        )

    def _publish(self) -> Iterator[float]:
        """Tell the standings of the incumbent and the bounds."""
        run, rounds, solver, guide = self.run, self.rounds, self.solver, self.solver.guide
        if guide.best is None:
            return
        yield from rounds.standings.take(self.passes, self._is_new)
        self._is_new &= self.passes.incumbent is None
        if self.sample.exact or self.oracle.penalties is None:
            # The sample's minimum is under its mean at the true optimum, which errs like ours.
            lower = solver.lower - self._error
            run.lower, rounds.lower = max(run.lower, lower), max(rounds.lower, lower)
        if (optima := solver.replicate_bounds) is not None:
            bounds = OptimumBounds(self.sample, optima)
            rounds.lower = max(rounds.lower, rounds.standings.take_bounds(self.passes, bounds))

    def _log(self) -> None:
        run, guide = self.run, self.solver.guide
        x, cut = self.solver.describe_cut() or (None, "")
        if guide.latest is not None and guide.latest is not self._logged:
            self._logged = guide.latest
            run.record("search", candidate(guide, guide.latest), cut)
        elif x is not None:
            run.record("search", Candidate(x, math.inf, sample_size=self.sample.size), cut)
        elif run.best is not None and run.clock.work - self._logged_work > _QUIET_WORK:
            run.record("bound", run.best)
        else:
            return
        self._logged_work = run.clock.work
