"""How large each sample of a solve is, and how it is split into replicates and chunks."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from contextlib import suppress

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import Run
from pyomo_smc.methods.saa.diving import dive
from pyomo_smc.methods.saa.quasi_newton import is_wide
from pyomo_smc.oracle import CutOracle, InfeasibleDecision
from pyomo_smc.problem import Array
from pyomo_smc.statistics.estimates import Estimate, margin, unseen_cost
from pyomo_smc.uncertainty.sampling import EXACT, Sample

DEFAULT_MAX_SAMPLES = 2**24
CHEAP = 3e7
"""Effort, in scenarios times `oracle.effort`, that takes a fraction of a second."""
_USUAL_PASSES = 30
_FEW_INTEGERS = 8
"""With more, a sample's proof is the dear part, and the search aims no finer than it must."""
_PROBED, _SMALLER_SIZES, _DEAR_PASS = 8, (16, 64), 0.15
"""So many scenarios show their work. A sample is preceded by a smaller one if a pass takes this."""
_SMALL_SIZES = (32, 128, 512)

_REPLICATES, _LARGE_REPLICATES, _MANY_COLUMNS = 8, 4, 16
"""More replicates narrow Student's margin, but each is smaller, and the gap bound's bias larger.
With many columns the bias is most of the bound, and the losses vary little."""
_CHECK_REPLICATES = 16
_WARM_UP_SIZE, _FIRST_SIZE, _CHECK_SIZE = 256, 2048, 4096
"""Normal costs span 7 deviations, so with under 2,048 scenarios the allowance for unseen events,
3/N of that, leaves little of the default tolerance."""
_SIZE_WITHOUT_VARIANCE = 2**17
"""Costs that are all the same are checked on this many, if that takes about a second at most."""
_LEAST_GROWTH, _MOST_GROWTH = 2, 8
_SPARE = 1.2
"""A check is this much larger than its interval seems to need, as that is an estimate."""
_STRATIFIED_GAIN = 4
"""Stratified samples converge between 1/√N and 1/N. Beyond this shortfall, hope for the faster."""

_SMALL_SUPPORT, _EXACT_FACTOR = 16_384, 4
"""A support is summed over if it is this small, or this many samples: a sampled solve also has to
bound its gap and check its decision."""
_LARGEST_CHUNK = 2**18
_FEW_COLUMNS, _MANY_PARTS, _CHUNKS = 8, 16, 32
"""Each chunk has cuts of its own, which saves passes with many columns and few parts."""
_EXACT_GROUPS, _FEWEST_EXACT_CHUNKS, _MOST_EXACT_CHUNKS = 256, 4, 64
_LEAST_MIP_CHUNK = 2000
"""A chunk's scenario MIPs are branched on together, at a fixed price of about this much effort."""


def scenario_work(run: Run, oracle: CutOracle, x: Array) -> float:
    """The work of one scenario, found by solving a few. Zero where no size depends on it."""
    if oracle.support_size <= _WARM_UP_SIZE or oracle.penalties is not None:
        return 0.0
    run.turn_to("starting")
    if oracle.has_integers and not oracle.columns.is_integral(x):
        # Fractions of capacity can make the scenarios' MIPs far harder than any decision does.
        if (rounded := dive(x, run.region, oracle.columns, 0.0, run.clock)) is None:
            return 0.0
        x = rounded
    before = run.clock.work
    with suppress(InfeasibleDecision):
        oracle.estimate(x, Sample("lhs", _PROBED), gradients=False)
    return (run.clock.work - before) / _PROBED


class Sizes:
    def __init__(self, run: Run, oracle: CutOracle, scenario_work: float = 0.0) -> None:
        self._run, self._oracle, self._options = run, oracle, run.options
        self.is_combinatorial = oracle.columns.integer.sum() > _FEW_INTEGERS
        self.has_mips = self.is_combinatorial or oracle.has_integers
        self._scheme = run.options.sampling or "sobol"
        self._smallest = run.options.min_samples or 1
        self.largest = run.options.max_samples or max(DEFAULT_MAX_SAMPLES, self._smallest)
        # Nonzeros do not foretell the time of a MIP, or of pricing.
        self._cheap = 0.0 if oracle.has_integers or oracle.penalties else CHEAP
        self._full = self.within_limits(
            oracle.penalties.least_sample if oracle.penalties else _FIRST_SIZE
        )
        self.is_listed = self._is_exact(self._full)
        self.is_small, self.warm_ups = False, self._warm_ups(scenario_work)

    @property
    def first(self) -> int:
        return self.after(0)

    def starting_small(self) -> Sizes:
        """Sizes for extensive forms of the replicates."""
        small = copy.copy(self)
        small.is_small, small.warm_ups = True, self._useful(_SMALL_SIZES)
        return small

    def without_warm_ups(self) -> Sizes:
        direct = copy.copy(self)
        direct.warm_ups = ()
        return direct

    def after(self, warm_up: int) -> int:
        """The size that follows a warm-up of this one."""
        size = next((each for each in self.warm_ups if each > warm_up), self._full)
        if self.is_small and self.is_listed and size == self._full:
            raise Stop(Status.SAMPLE_LIMIT, "The support is no larger than the next sample.")
        return size

    def is_warm_up(self, sample: Sample) -> bool:
        return not sample.exact and sample.size < self._full

    def sample(self, size: int) -> Sample:
        """One to search on, or the whole support in its place."""
        if size >= self._full and self._is_exact(size):
            return self._support()
        parts, penalties = self._oracle.parts, self._oracle.penalties
        if penalties is not None:
            if size > penalties.most_sample:
                raise Stop(Status.SAMPLE_LIMIT, "A larger sample would not fit in memory.")
            return self._run.sample(self._scheme, size, min(_CHECK_REPLICATES, size))
        is_large = len(parts.c) > _MANY_COLUMNS or self.is_small
        replicates = _LARGE_REPLICATES if is_large else _REPLICATES
        is_coarse = len(parts.c) <= _FEW_COLUMNS or parts.size > _MANY_PARTS
        chunks = 1 if is_coarse else _CHUNKS // replicates
        if is_wide(parts):
            chunks = self._wide_chunks() // replicates
        chunks = 1 if self.is_combinatorial or self.is_small else chunks  # A tree sums their cuts.
        return self._run.sample(self._scheme, size, min(replicates, size), chunks)

    def has_room(self, sample: Sample) -> bool:
        """Whether a larger sample may follow this one, which is not a warm-up."""
        return not (sample.exact or self.is_warm_up(sample)) and sample.size < self.largest

    def can_spare(self, size: int) -> bool:
        """Whether a round after one of this size is allowed, and would hardly be noticed."""
        is_cheap = _USUAL_PASSES * size * self._oracle.effort <= self._cheap
        return is_cheap and size < self.largest and not self.is_combinatorial

    def _warm_ups(self, scenario_work: float) -> tuple[int, ...]:
        """Where a scenario is dear, the first pass takes only a few."""
        if self._oracle.penalties is not None:
            return () if self.is_listed else self._useful([self._full // _MOST_GROWTH])
        is_dear = (
            min(self._oracle.support_size, self._full) * scenario_work > _MOST_GROWTH * _DEAR_PASS
        )
        if not is_dear and (self.is_listed or self._oracle.has_integers):
            return ()
        smaller = [size for size in _SMALLER_SIZES if 4 * size * scenario_work > _DEAR_PASS]
        return self._useful([*smaller, _WARM_UP_SIZE])

    def _useful(self, sizes: Sequence[int]) -> tuple[int, ...]:
        most = min(self._full - 1, self._oracle.support_size / _EXACT_FACTOR)
        return tuple(size for size in sizes if max(self._smallest, _PROBED) <= size <= most)

    def _is_exact(self, size: int) -> bool:
        """Whether to sum over the whole support, in place of a sample of this size."""
        cheap = self._cheap / _EXACT_FACTOR / self._oracle.effort
        affordable = max(_EXACT_FACTOR * size, _SMALL_SUPPORT, cheap)
        return self._oracle.support_size <= min(affordable, self.largest)

    def _support(self) -> Sample:
        size, parts = int(self._oracle.support_size), max(self._oracle.parts.size, 1)
        chunks = max(_FEWEST_EXACT_CHUNKS, min(_MOST_EXACT_CHUNKS, _EXACT_GROUPS // parts))
        if self._oracle.has_integers or self._oracle.penalties:
            chunks = min(chunks, math.ceil(size * self._oracle.effort / _LEAST_MIP_CHUNK))
        chunks = self._wide_chunks() if is_wide(self._oracle.parts) else chunks
        return Sample(EXACT, size, chunks_per_replicate=min(size, chunks))

    def check_sample(self, size: int) -> Sample:
        if self._oracle.support_size <= size:
            return Sample(EXACT, int(self._oracle.support_size), chunks_per_replicate=32)
        chunks = math.ceil(size / _CHECK_REPLICATES / _LARGEST_CHUNK)
        return self._run.sample(self._scheme, size, _CHECK_REPLICATES, chunks)

    def first_check(self, seen: Estimate, tolerance: float) -> int:
        """Never smaller than the search's sample, so it cannot overrule that by seeing less."""
        least = _CHECK_SIZE * (2 if _CHECK_SIZE * self._oracle.effort <= self._cheap / 4 else 1)
        size = max(least, seen.sample.size, self._narrowing(seen, tolerance))
        if seen.is_constant:
            size = max(
                size, min(_SIZE_WITHOUT_VARIANCE, _USUAL_PASSES * CHEAP / self._oracle.effort)
            )
        return self.within_limits(size)

    def next_check(self, fresh: Estimate, tolerance: float, shortfall: str) -> int:
        size = fresh.sample.size
        self._require_room(size, shortfall)
        return self.within_limits(max(_SPARE * size, self._narrowing(fresh, tolerance)))

    def grown(self, size: int, factor: float, shortfall: str = "") -> int:
        """The next round's size. `shortfall` says why there must be one, in case there cannot."""
        self._require_room(size, shortfall)
        return self.within_limits(size * min(max(factor, _LEAST_GROWTH), _MOST_GROWTH))

    def within_limits(self, size: float) -> int:
        """Sobol points are balanced only in powers of two."""
        size = min(max(size, self._smallest), self.largest)
        rounded = 2 ** math.ceil(math.log2(size)) if self._scheme == "sobol" else math.ceil(size)
        return min(rounded, self.largest)

    def require_hope(self, size: float) -> None:
        """Do not spend hours on a tolerance that the default limit is known not to reach."""
        if size > self.largest < self._oracle.support_size and self._options.max_samples is None:
            hint = " A relative tolerance cannot be met where the objective is near zero."
            raise Stop(
                Status.SAMPLE_LIMIT,
                f"The tolerance needs over {size:.1e} scenarios in a sample. Raise it, or "
                "max_samples." + hint * (self._options.rel_tolerance is not None),
            )

    def _wide_chunks(self) -> int:
        """About one for each column, so that a few passes give cuts enough for a bound."""
        parts = self._oracle.parts
        return max(_CHUNKS, 2 ** round(math.log2(len(parts.c) / parts.size)))

    def _narrowing(self, estimate: Estimate, tolerance: float) -> float:
        """About the size at which a check's interval would be as wide as the tolerance."""
        size, confidence = estimate.sample.size, self._options.confidence
        if estimate.sample.exact or size < 2:
            return size
        deviation = estimate.standard_error * _CHECK_REPLICATES**0.5
        noise = margin(deviation, _CHECK_REPLICATES, (1 + confidence) / 2, 0.0)
        unseen = unseen_cost(estimate.cost_range, size, confidence)
        noise, unseen = (min(2 * each / tolerance, self.largest) for each in (noise, unseen))
        slow = noise * (noise if self._scheme == "iid" else min(noise, _STRATIFIED_GAIN))
        # The root of slow / growth + (unseen / growth)² = 1.
        return _SPARE * size * (slow / 2 + math.hypot(slow / 2, unseen))

    def _require_room(self, size: int, shortfall: str) -> None:
        if size >= self.largest:
            raise Stop(
                Status.SAMPLE_LIMIT,
                f"{shortfall}, with {size:,} scenarios. Raise max_samples or the tolerance.",
            )
