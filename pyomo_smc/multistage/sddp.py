"""Stochastic dual dynamic programming, with a certificate for the true problem.

A round trains a policy on one tree, and fresh paths give its cost. A tree of listed outcomes or
cell means bounds the optimum by itself. A sampled one needs independent trees beside it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import PRECISION, Candidate, Run
from pyomo_smc.multistage.bounds import TreeBounding, tree_of
from pyomo_smc.multistage.chain import Link
from pyomo_smc.multistage.future import CostToGo, StateCuts
from pyomo_smc.multistage.oracle import DeadEnds, PolicyOracle
from pyomo_smc.multistage.outcomes import Branches, is_sampled
from pyomo_smc.multistage.policies import CutFollower
from pyomo_smc.multistage.programs import StageProgram
from pyomo_smc.multistage.training import Trainer, TreeUnbounded
from pyomo_smc.problem import Array, Problem
from pyomo_smc.recourse.workers import Workers
from pyomo_smc.statistics.estimates import Estimate, margin
from pyomo_smc.uncertainty.sampling import EXACT, Chunk, Sample

_FIRST_BRANCHES, _MOST_BRANCHES = 32, 8192
_FIRST_PATHS, _MOST_PATHS, _PILOT_PATHS = 2048, 2**20, 256
_SURE_BRANCHES = 2048
_TREES, _REPLICATES = 8, 16
_TRIAL_PATHS, _FIRST_PASSES = 8, 32
"""For a round. Both double whenever it leaves its tree unsolved."""
_MOST_PASSES = 1000
_TRAINING_SHARE = 0.4
"""Of the tolerance, what the policy may lose on its own tree."""
_EXACT_GAP = 100 * PRECISION
_CROSSING = 4.0
"""Bounds that cross by this many of their margins contradict each other."""
MOST_LISTED_PATHS = 100_000


class Sddp:
    """Costs here include the constant, and the oracle's do not."""

    def __init__(
        self,
        run: Run,
        oracle: PolicyOracle,
        problem: Problem,
        chain: list[Link],
        probes: list[Branches],
        workers: Workers,
    ) -> None:
        self._run, self._oracle, self._workers, self._width = run, oracle, workers, len(problem.q)
        options, self._extremes = run.options, [each.entries for each in probes]
        self._programs = tuple(
            StageProgram(
                link, CostToGo(StateCuts.none(link.state_size), np.zeros(len(link.problem.c)))
            )
            for link in chain
        )
        self._widest = max(link.problem.uncertainty.support_size for link in chain)
        self._most_paths = options.max_samples or _MOST_PATHS
        self._is_exact = oracle.support_size <= min(MOST_LISTED_PATHS, self._most_paths)
        self._branches = int(self._widest) if self._is_exact else _FIRST_BRANCHES
        self._trained_branches = 0
        self._paths = min(max(options.min_samples or 0, _FIRST_PATHS), self._most_paths)
        self._trial_paths, self._passes = _TRIAL_PATHS, _FIRST_PASSES
        self._has_integers = bool(problem.integer_recourse)
        self._share, self._tolerance, self._magnitude = _TRAINING_SHARE, math.inf, 0.0

    def solve(self) -> str:
        trainer = None
        while True:
            try:
                if trainer is None or self._branches > self._trained_branches:
                    trainer = self._trainer(trainer)
                if message := self._round(trainer):
                    return message
            except DeadEnds as error:
                assert trainer is not None
                self._avoid(trainer, error)
            except TreeUnbounded as error:
                # A sample's mean can make a slope of the wrong sign.
                if not self._is_sampled or self._branches >= _SURE_BRANCHES:
                    raise Stop.unbounded_along(error.args[0]) from None
                self._branches *= 4

    def _trainer(self, last: Trainer | None) -> Trainer:
        """For a new tree. It inherits the feasibility cuts, and with them any doubt."""
        run = self._run
        sample = run.sample(run.options.sampling or "sobol", self._branches)
        branches = tree_of(self._programs, sample)
        self._announce("SDDP")
        trainer = Trainer(self._programs, branches, sample.rng(1), run.clock)
        trainer.least, self._trained_branches = self._least, self._branches
        trainer.is_overcautious = last is not None and last.is_overcautious
        trainer.recut()
        return trainer

    @property
    def _is_sampled(self) -> bool:
        return any(is_sampled(program.link, self._branches) for program in self._programs)

    @property
    def _goal(self) -> float:
        return self._share * self._tolerance

    @property
    def _least(self) -> float:
        """A stage's share of the goal."""
        share = self._goal / 2 / len(self._programs) if self._goal < math.inf else 0.0
        return max(share, PRECISION * self._magnitude / 10)

    def _round(self, trainer: Trainer) -> str | None:
        run, is_trained = self._run, self._train(trainer)
        x, bound = trainer.first_stage()
        self._programs = tuple(trainer.programs)
        needs_trees = self._is_sampled and not trainer.is_overcautious
        optima = self._bounds() if needs_trees else np.array([bound])
        if trainer.is_overcautious or not np.isfinite(optima).all():
            self._end_without_bound(x, is_trained)
            self._prepare_next(is_trained, math.inf)
            return None
        lower = float(optima.mean()) - run.constant
        deviation = float(optima.std(ddof=len(optima) > 1))
        lower_margin = margin(deviation, _TREES, run.options.confidence, 0.0)
        run.lower = max(run.lower, lower - lower_margin)
        while True:
            found, upper_margin = self._check(x)
            distance, margins = found.value - lower, math.hypot(lower_margin, upper_margin)
            gap = max(distance + margins, abs(distance), margins)
            run.best = found = replace(found, gap_bound=gap, tolerance=self._tolerance)
            run.record("check", found)
            if distance < -_CROSSING * margins - _EXACT_GAP * self._magnitude:
                self._doubt(found, -distance + lower_margin)
                continue
            # Further paths are in vain for a policy that is about to be replaced.
            is_hopeless = distance - upper_margin + lower_margin > self._tolerance
            if 2 * found.half_width <= self._tolerance or (is_hopeless and not self._has_integers):
                break
            self._paths = self._grown(self._paths, self._most_paths, "paths")
        if gap <= self._tolerance and 2 * found.half_width <= self._tolerance:
            if found.exact:
                return "The policy's cost over every path meets the lower bound."
            return "The interval and the gap bound meet the tolerance."
        self._prepare_next(is_trained, lower_margin)
        return None

    def _doubt(self, found: Candidate, shortfall: float) -> None:
        """The paths cost less than any policy can, so they have missed a rare and dear one."""
        note = "The paths cost less than the bound on the optimum, so the interval covers both."
        half_width = found.half_width + shortfall
        self._run.best = replace(found, half_width=half_width, notes=(*found.notes, note))
        if found.exact:
            raise Stop(Status.STALLED, "The policy's cost is under the bound on the optimum.")
        self._paths = self._grown(self._paths, self._most_paths, "paths")

    def _end_without_bound(self, x: Array, is_trained: bool) -> None:
        self._run.lower = -math.inf
        self._run.record("check", self._check(x)[0])
        if is_trained:
            raise Stop(
                Status.LOCALLY_OPTIMAL,
                "The policy provides for an extreme outcome at every stage, which may cost more "
                "than it needs to. A way out at a price, or bounded Params, gives a gap bound.",
            )

    def _prepare_next(self, is_trained: bool, lower_margin: float) -> None:
        if not is_trained:
            self._trial_paths, self._passes = 2 * self._trial_paths, 2 * self._passes
            return
        if self._has_integers and lower_margin <= self._tolerance / 2:
            raise Stop(
                Status.LOCALLY_OPTIMAL,
                "The policy keeps its integer Vars whole. The gap bound comes from relaxing them, "
                "and is over the tolerance.",
            )
        self._share, self._trial_paths = self._share / 2, 2 * self._trial_paths
        if self._widest > self._branches:
            self._branches = self._grown(self._branches, _MOST_BRANCHES, "outcomes at each stage")

    def _grown(self, size: int, most: int, what: str) -> int:
        if size >= most:
            raise Stop(
                Status.SAMPLE_LIMIT,
                f"{size:,} {what} are too few to meet the tolerance. Raise the tolerance"
                + " or max_samples" * (what == "paths")
                + ".",
            )
        return min(4 * size, most)

    def _train(self, trainer: Trainer) -> bool:
        """True once the policy is within the goal of the bound on its own tree."""
        run = self._run
        trainer.complete(self._trial_paths)
        for done in range(self._passes):
            self._announce("SDDP")
            run.check_limits()
            if run.options.max_iterations is None and len(run.history) >= _MOST_PASSES:
                raise Stop(
                    Status.ITERATION_LIMIT,
                    f"{_MOST_PASSES} passes were not enough. Raise max_iterations.",
                )
            trainer.least = self._least
            trials = trainer.forward(self._trial_paths, self._has_integers and done % 4 == 3)
            gain = trainer.backward(trainer.filled(trials, self._trial_paths))
            self._oracle.evaluations += trainer.solves
            trainer.solves = 0
            x = self._publish(trainer)
            if gain < math.inf and (self._tolerance == math.inf or gain <= self._goal):
                # The default tolerance follows the cost's spread, which a poor policy inflates.
                self._measure_tolerance(trainer, x)
                if gain <= self._goal and self._is_trained(trainer):
                    return True
        return False

    def _is_trained(self, trainer: Trainer) -> bool:
        paths = 2 * self._trial_paths
        if trainer.shortfall(trainer.forward(paths)) > self._goal:
            return False
        return self._is_exact or trainer.withstands(self._extremes, paths, self._goal)

    def _publish(self, trainer: Trainer) -> Array:
        run, (x, bound) = self._run, trainer.first_stage()
        self._magnitude = self._magnitude if self._tolerance < math.inf else abs(bound)
        if trainer.is_overcautious:
            run.lower = -math.inf
            run.best = run.best and replace(run.best, gap_bound=math.inf)
        elif not self._is_sampled:
            run.lower = max(run.lower, bound - run.constant)
        trial = Candidate(x, bound - run.constant, sample_size=self._branches)
        if run.best is None or not (run.best.unbiased or run.best.exact):
            run.best, self._oracle.follower = Candidate(x), self._follower(x, trainer.programs)
        run.record("search", trial)
        return x

    def _follower(self, x: Array, programs: Sequence[StageProgram]) -> CutFollower:
        return CutFollower(x, tuple(programs), self._width)

    def _measure_tolerance(self, trainer: Trainer, x: Array) -> None:
        sample = self._run.sample("iid", min(_PILOT_PATHS, self._most_paths))
        self._set_tolerance(self._oracle.following(self._follower(x, trainer.programs), sample))

    def _set_tolerance(self, estimate: Estimate) -> None:
        run = self._run
        self._magnitude = abs(estimate.value + run.constant) + estimate.absolute_deviation
        least = _EXACT_GAP * self._magnitude
        if self._is_exact and not self._has_integers:
            self._tolerance = least
        else:
            self._tolerance = max(run.tolerance(estimate), least)

    def _bounds(self) -> Array:
        run = self._run
        self._announce(f"bounding the optimum by {_TREES} independent trees")
        sample = run.sample(run.options.sampling or "sobol", self._branches)
        job = TreeBounding(self._programs, sample, self._least, self._trial_paths)
        effort = _MOST_PATHS  # Any tree is worth a thread.
        optima, solves = zip(
            *self._workers.map(job, [Chunk(r, 0, effort) for r in range(_TREES)]), strict=True
        )
        self._oracle.evaluations += sum(solves)
        return np.array(optima)

    def _check(self, x: Array) -> tuple[Candidate, float]:
        """The policy's cost on fresh paths, and its one-sided margin."""
        run, oracle, scheme = self._run, self._oracle, self._run.options.sampling or "sobol"
        run.check_limits()
        if self._is_exact:
            sample = Sample(EXACT, int(oracle.support_size), chunks_per_replicate=2)
        elif scheme == "iid":
            sample = run.sample(scheme, self._paths, chunks=_REPLICATES)
        else:
            sample = run.sample(scheme, self._paths, min(_REPLICATES, self._paths))
        run.turn_to(f"simulating the policy on {'all ' * sample.exact}{sample.size:,} paths")
        follower = self._follower(x, self._programs)
        estimate = oracle.following(follower, sample)
        tail = oracle.tail_of(follower, sample)
        self._set_tolerance(estimate)
        oracle.follower, found = follower, run.candidate(x, estimate, unbiased=True)
        run.best = replace(found, half_width=found.half_width + tail.cost, notes=tail.notes)
        return run.best, estimate.half_width(max(2 * run.options.confidence - 1, 0.5)) + tail.cost

    def _avoid(self, trainer: Trainer, error: DeadEnds) -> None:
        self._run.best, is_cut = None, False
        for t, states, entries in error.found:
            is_cut |= trainer.avoid(t, states[:_PILOT_PATHS], entries[:_PILOT_PATHS])
        if not is_cut:
            cause = (
                " Its integer Vars are the cause, and no cut can foresee that." * self._has_integers
            )
            raise Stop(
                Status.STALLED, f"{error.cause}{cause} Give that stage a way out, at a price."
            )

    def _announce(self, activity: str) -> None:
        kind = f"{self._branches:,} {'outcomes' if self._is_sampled else 'cell means'}"
        kind = "every outcome" if self._widest <= self._branches else kind
        self._run.turn_to(f"{activity} with {kind} at each stage")
