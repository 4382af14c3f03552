"""The state that both methods share: feasible set, samples, history, limits, best decision."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.backends.highs import LinearProgram
from pyomo_smc.limits import Clock, Status, Stop
from pyomo_smc.methods.curvature import BlockCurvature, Curvature
from pyomo_smc.options import Options
from pyomo_smc.oracle import InfeasibleDecision, Oracle, Tail
from pyomo_smc.policy import Policy
from pyomo_smc.polyhedra import Polyhedron, scaled_rows
from pyomo_smc.problem import Array
from pyomo_smc.statistics.estimates import Estimate
from pyomo_smc.statistics.gap import OptimumBounds
from pyomo_smc.statistics.hotelling import NO_TEST
from pyomo_smc.statistics.levels import Measured, ServiceLevel
from pyomo_smc.uncertainty.mixtures import Mixture
from pyomo_smc.uncertainty.sampling import Sample, fresh_seed

_OF_DEVIATION, _OF_ABSOLUTE_DEVIATION = 0.02, 0.04
"""The default tolerance, as shares of two spreads of one scenario's cost. The first is the lesser
for ordinary costs; the second keeps a rare outcome's variance from loosening it."""
PRECISION = 1e-9
"""The share of the costs' size below which differences are rounding."""
MIP_GAP = 1e-4
"""With no tolerance given, the share of the objective that a hard MIP may leave, as in HiGHS."""


@dataclass(frozen=True)
class Iteration:
    """One pass over a sample, in the sense and units of the model's objective."""

    iteration: int
    phase: str
    """"search" for a decision, "bound" its gap, or "check" it on fresh scenarios."""
    sample_size: int
    total_samples: int
    objective: float
    interval: tuple[float, float]
    gap_bound: float
    """Of the best decision so far. Infinite while no bound is known."""
    hotelling: tuple[float, float]
    """The statistic and the critical value of Hotelling's test, or NaN where it was not made."""
    decision: dict[str, float] | None = field(default=None, hash=False, repr=False)
    """The trial decision, by name."""
    lower_bound: float = math.nan
    """The best bound on the optimum so far. An upper bound if the model maximises."""
    activity: str = ""
    """What the solve is waiting for."""
    cut: str = ""
    """Under `strategy="lshaped"`, the cut that this pass made."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A decision and what is known about it, as a cost without the constant."""

    x: Array
    value: float = math.nan
    half_width: float = math.inf
    gap_bound: float = math.inf
    hotelling: tuple[float, float] = NO_TEST
    sample_size: int = 0
    exact: bool = False
    """True if `value` was summed over every scenario."""
    unbiased: bool = False
    """True if `value` comes from scenarios that had no part in choosing `x`."""
    notes: tuple[str, ...] = ()
    sample: Sample | None = None
    """The scenarios behind the estimate."""
    levels: Measured | None = None
    tolerance: float = 0.0
    """What the method held the gap bound to."""


class Prices(NamedTuple):
    """Multipliers of the latest LP relaxation."""

    rows: Array = np.zeros(0)
    """The size of the cost's derivative by the limit of each of the region's rows."""
    requirements: Array = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Solution:
    """How a solve ended. Without a decision, `x` is None and the figures are NaN."""

    status: Status
    message: str
    seed: int
    total_samples: int
    history: tuple[Iteration, ...]
    x: Array | None = None
    objective: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    gap_bound: float = math.inf
    exact: bool = False
    hotelling: tuple[float, float] = NO_TEST
    sample_size: int = 0
    notes: tuple[str, ...] = ()
    sample: Sample | None = None
    """The scenarios behind the estimate."""
    tolerance: float = 0.0
    bound: float = -math.inf
    """No decision has a lower cost, the constant included, at the confidence."""
    measured: Measured | None = None
    prices: Prices = field(default_factory=Prices)
    levels: tuple[ServiceLevel, ...] = ()
    reductions: tuple[str, ...] = ()
    work: Mapping[str, float] = field(default_factory=dict)
    """By what it was spent on."""
    policy: Policy | None = None
    """With more than two stages, how those after the first decide."""

    @classmethod
    def stopped(cls, stop: Stop, seed: int) -> Solution:
        return cls(stop.status, stop.message, seed, 0, ())


def default_tolerance(estimate: Estimate) -> float:
    robust = _OF_ABSOLUTE_DEVIATION * estimate.absolute_deviation
    # Under a mixture the deviation is the estimator's, which better sampling should not tighten.
    return robust if estimate.sample.mixture else min(robust, _OF_DEVIATION * estimate.deviation)


@dataclass(eq=False)
class Run:
    """One solve. The model's objective is sign·(cost + constant)."""

    oracle: Oracle
    region: Polyhedron
    options: Options
    clock: Clock
    observer: Callable[[Iteration], object] | None = None
    constant: float = 0.0
    sign: float = 1.0
    names: tuple[str, ...] = ()
    """Of the first columns of a decision: those that the log shows."""
    require_bounded: Callable[[], None] = lambda: None
    """Raises `Stop` if the problem is unbounded. It is dear, so ask only after a long way."""
    require_attainable: Callable[[], None] = lambda: None
    """The same, if no decision meets the requirements."""
    settle: Callable[[Array, Sample], Estimate] | None = None
    """Takes the oracle's place after a stop, if its estimate depends on how far the search got."""
    split: Callable[[Array, Sample, Sample], tuple[Estimate, Estimate] | None] | None = None
    """With integer recourse: the relaxed cost on a sample, and what integrality adds on another."""
    row_margins: Array = field(default_factory=lambda: np.zeros(0))
    """For the region's first rows: by how much one that stands for a requirement may be missed."""
    most_work: float = math.inf
    best: Candidate | None = None
    """What a stop returns. Methods keep it up to date."""
    unevaluated: Array | None = None
    """A decision that may be better, but was found as the solve stopped."""
    history: list[Iteration] = field(default_factory=list)
    mixture: Mixture | None = None
    """What samples are drawn from, once rare outcomes have been found to matter."""
    lower: float = -math.inf
    """A confidence bound on the optimal cost. It gives any decision a rough gap bound."""
    bounds: OptimumBounds | None = None
    """The sample that has proved the closest gap bound. One pass gives any decision its own."""
    prices: Prices = field(default_factory=Prices)
    requirement_worth: float = 0.0
    """What the margins of the oracle's requirements are worth."""
    curvature: Curvature | BlockCurvature | None = None
    relaxed_optimum: Array | None = None
    """With `curvature`, what one sample's solver hands on to the next."""
    samples_drawn: int = 0
    activity: str = ""
    work: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.seed = fresh_seed() if self.options.seed is None else self.options.seed
        self._first_work = self._booked = self.clock.work

    @property
    def has_tolerance(self) -> bool:
        return (self.options.tolerance, self.options.rel_tolerance) != (None, None)

    @property
    def work_done(self) -> float:
        return self.clock.work - self._first_work

    def turn_to(self, activity: str) -> None:
        """Book the work so far, and what follows to this activity."""
        if spent := self.clock.work - self._booked:
            self.work[self.activity] = self.work.get(self.activity, 0.0) + spent
        self.activity, self._booked = activity, self.clock.work

    def sample(self, scheme: str, size: int, replicates: int = 1, chunks: int = 1) -> Sample:
        """A sample independent of all before it, with `chunks` in each replicate."""
        self.samples_drawn += 1
        return Sample(
            scheme, size, (self.seed, self.samples_drawn), replicates, chunks, self.mixture
        )

    def follow(self, tail: Tail) -> bool:
        """Let later samples reach these tails. True if the last one should have."""
        if self.options.sampling == "iid" or tail.mixture is None:
            return False
        if tail.matters:
            self.bounds = None  # Their sample missed these outcomes too.
        if tail.matters or self.mixture is not None:
            self.mixture = tail.mixture
        return tail.matters

    def tolerance(self, estimate: Estimate) -> float:
        """The paper's ε: the least that was asked for, or else the default."""
        default = max(default_tolerance(estimate), self.margin_worth)
        return min(self.asked(estimate.value), default=default)

    def asked(self, value: float) -> list[float]:
        """The tolerances that the options give, for a decision of this cost."""
        asked = [] if self.options.tolerance is None else [self.options.tolerance]
        if self.options.rel_tolerance is not None:
            asked.append(self.options.rel_tolerance * abs(value + self.constant))
        return asked

    @property
    def margin_worth(self) -> float:
        """Levels are kept only to within their margins, so no finer default tolerance has a use."""
        count = min(len(self.row_margins), len(self.prices.rows))
        return self.requirement_worth + float(self.row_margins[:count] @ self.prices.rows[:count])

    def candidate(self, x: Array, estimate: Estimate, unbiased: bool = False) -> Candidate:
        sample = estimate.sample
        return Candidate(
            x,
            estimate.value,
            estimate.half_width(self.options.confidence) + estimate.doubt,
            sample=sample,
            sample_size=sample.size,
            exact=sample.exact,
            unbiased=unbiased,
            levels=estimate.levels,
        )

    def gap_bound(self, candidate: Candidate) -> float:
        """Its own, or else the distance from `lower`. Bounds that cross prove nothing."""
        distance = candidate.value + candidate.half_width - self.lower
        return min(candidate.gap_bound, distance if distance > 0 else math.inf)

    def in_model_terms(self, candidate: Candidate) -> tuple[float, tuple[float, float]]:
        objective = float(self.sign * (candidate.value + self.constant)) + 0.0
        half_width = float(candidate.half_width)
        if math.isinf(half_width):
            return objective, (-math.inf, math.inf)
        return objective, (objective - half_width, objective + half_width)

    def record(self, phase: str, candidate: Candidate, cut: str = "") -> None:
        """Add an iteration to the history, and show it to the observer."""
        iteration = Iteration(
            len(self.history) + 1,
            phase,
            candidate.sample_size,
            self.oracle.evaluations,
            *self.in_model_terms(candidate),
            float(self.gap_bound(self.best or candidate if phase == "search" else candidate)),
            candidate.hotelling,
            dict(zip(self.names, (candidate.x + 0.0).tolist(), strict=False)),
            float(self.sign * (self.lower + self.constant)) + 0.0,
            self.activity,
            cut,
        )
        self.history.append(iteration)
        if self.observer is not None:
            self.observer(iteration)

    def check_limits(self) -> None:
        """Call before each step."""
        self.clock.check()
        limit = self.options.max_iterations
        if limit is not None and len(self.history) >= limit:
            raise Stop(Status.ITERATION_LIMIT, f"max_iterations={limit} was reached.")
        if self.work_done > self.most_work:
            raise Stop(Status.ITERATION_LIMIT, "The work allowed for it was used up.")

    def exclude(self, infeasible: InfeasibleDecision) -> None:
        """Add feasibility cuts to the region, and stop if nothing is left of it."""
        self.region = self.region.with_rows(infeasible.rows, infeasible.upper)
        if self.best is not None:
            excess = infeasible.rows @ self.best.x - infeasible.upper
            if not len(excess) or np.any(excess > 1e-7 * (1 + np.abs(infeasible.upper))):
                self.best = None
        anywhere = LinearProgram(np.zeros(len(self.region.lower)), scaled_rows(self.region))
        if anywhere.solve(self.clock) is ProgramStatus.INFEASIBLE:
            raise Stop(Status.INFEASIBLE, infeasible.cause)
