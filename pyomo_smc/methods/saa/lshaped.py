"""The level-regularised multi-cut L-shaped method: where to make the next pass, and the bound."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.curvature import Curvature
from pyomo_smc.methods.saa.contract import SampleSolver, SampleUnbounded
from pyomo_smc.methods.saa.cuts import CutPool
from pyomo_smc.methods.saa.duality import Pass, checked_gap
from pyomo_smc.methods.saa.level import LevelSteps
from pyomo_smc.methods.saa.master import Master, MasterFailed, MasterSolution
from pyomo_smc.methods.saa.passes import Forecast, Passes, feasible_near
from pyomo_smc.methods.saa.quasi_newton import (
    MANY_PARTS,
    by_blocks,
    curvature_for,
    quasi_newton_step,
    surrounding,
)
from pyomo_smc.oracle import Box
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.units import Frame
from pyomo_smc.problem import Array

# The step, tuned on lands, gbd, 20term, storm and ssn for the fewest passes.
_DEEPEST_LEVEL = 0.7
"""The most that a step may ask for, as a share of the gap, unless the model has proved exact."""
_SHALLOWEST_LEVEL = 0.9
"""The least, as a share of the goal: a step that asks for much less cannot end the search."""
_EXACT_MODEL, _GOOD_MODEL = 0.95, 0.5
"""Reduction ratios above which a step goes to the master's minimum, and the box may grow."""
_GROWTH_BY_RATIO = ((0.7, 3.0), (0.3, 1.5), (-5.0, 1.0), (-math.inf, 0.7))
"""Above each reduction ratio, the factor for the next predicted decrease."""
_LEAST_OF_GAP, _MOST_SMOOTH_PASSES = 0.1, 60
"""At a sharp kink quasi-Newton steps crawl. So each must predict this share of the gap, and
level steps take over from a search that needs more passes than a smooth cost would."""
_SETTLED, _FEWEST_STEPS = 0.5, 2
"""A descent ends when a step predicts this share of the goal, but not in its first steps."""
_BOX_GROWTH = 4
_MASTER_SLACK = 0.1
"""The share of the goal by which the master's value may fall short, for cuts outside its LP."""
_FEW_COLUMNS = 4
"""With no more columns than this for each of many parts, the cuts soon describe every part well.
Steps then go to the master's minimum, and all parts make progress at once."""
_STRAYING = 3.0
"""The optimum of N scenarios is within about this share of each column's size, over √N."""

_ENDLESS = 1e8
"""A decision this many times any number in the data, and still improving, has no end."""
_NO_GAIN, _LEAST_DECREASE = 1e-14, 1e-7
"""Shares of the cost: a gain that is rounding, and a first guess at a decrease that is."""
_MOST_IDLE_PASSES = 3
_STALE_FRAME = 64.0
"""The master is rebuilt when the best cost's terms have shrunk or grown by this factor."""
_ZOOMS = (1.0, 2.0**-8, 2.0**6, 2.0**-16)
"""A master that fails or stalls is rebuilt at the best decision, with its units times each of
these in turn. Smaller units tighten every tolerance, as in iterative refinement."""


class LShaped(SampleSolver):
    """Integers are relaxed, and the *centre* is the best point so far. With a `box` it only
    descends within that, and proves nothing for the sample."""

    activity = "the L-shaped method"

    def __init__(
        self,
        passes: Passes,
        start: Array,
        first_decrease: float | None = None,
        box: Box | None = None,
    ) -> None:
        super().__init__(passes, start, first_decrease)
        parts, self._box = self._oracle.parts, box
        self._run.curvature = self._run.curvature or curvature_for(parts, self._columns.integer)
        self._curvature = by_blocks(parts) if box else self._run.curvature
        self._is_large = self._curvature is not None
        if isinstance(self._curvature, Curvature):
            self.activity = "projected quasi-Newton steps"
        # There a bound takes most of the passes, and only the replicates' bounds are needed.
        self._only_descends = self._is_large and passes.is_whole and not passes.sample.exact
        self._only_descends &= self._oracle.penalties is None and not self._columns.integer.any()
        self._only_descends |= box is not None
        self._is_separable = _FEW_COLUMNS < parts.size >= len(start) / _FEW_COLUMNS
        self._master: Master | None = None
        self._least: MasterSolution | None = None
        self._predicted = self._reduction_ratio = 0.0
        self._idle_passes = self._rebuilds = self._steps = 0
        self._zoom, self._has_settled = 1.0, False
        self._radius = self._magnitude = 0.0
        self._replicates: list[SampleSolver] = []

    @property
    def centre(self) -> Pass | None:
        return self.passes.cheapest(self._box)

    @property
    def stalled(self) -> bool:
        """True once rounding keeps the cuts from learning any more, in every frame."""
        return self._has_settled or self._idle_passes >= _MOST_IDLE_PASSES

    @property
    def minimiser(self) -> Array | None:
        """Where the cuts are least, as of the last call of `tighten`."""
        return None if self._least is None else self._least.x

    @property
    def replicate_bounds(self) -> Array | None:
        return np.array([each.lower for each in self._replicates]) if self._replicates else None

    def replicates(self, first_decrease: float) -> list[SampleSolver]:
        return self._replicates or super().replicates(first_decrease)

    def tighten(self, goal: float) -> float:
        if (centre := self.centre) is None:
            return math.inf
        while True:
            try:
                self._synchronise(centre)
                if self._least is None and not self._only_descends:
                    self._solve_master(centre, goal)
                break
            except MasterFailed as failure:
                self._recover(failure.args[0].value)
        lower = self.lower if self._box or self._columns.integer.any() else self.passes.lower
        return checked_gap(self.passes.value(centre), lower, centre.magnitude(self._oracle))

    def step(self, goal: float) -> None:
        if (centre := self.centre) is None:
            self._look_for_centre()
            return
        x = self._propose(centre, goal)
        self._steps += 1
        self.try_point(x, self._forecast(centre, x))
        if self._has_settled and self._is_separable and self._box is None:
            self._bound_replicates(goal)

    def try_point(self, x: Array, forecast: Forecast | None = None) -> None:
        """Make a pass at x, and learn from how well the cuts foretold it."""
        centre, found = self.centre, self.passes.at(x, forecast)
        predicted, self._predicted = self._predicted, 0.0
        if found is None or centre is None or self._master is None:
            return
        value, parts = self.passes.value(found), self._oracle.parts
        gain = self.passes.value(centre) - value
        if value == math.inf and forecast is not None:
            is_solved = (found.cuts.values > -np.inf).all(axis=1)
            excess = found.cuts.values[is_solved].sum() - forecast.by_chunk[is_solved].sum()
            gain = predicted - excess / is_solved.mean()
        elif self._curvature is not None:
            self._curvature.learn(x - centre.x, found.gradient(parts) - centre.gradient(parts))
        if predicted > 0:
            self._reduction_ratio = gain / predicted
            factors = (f for ratio, f in _GROWTH_BY_RATIO if self._reduction_ratio >= ratio)
            self._decrease = predicted * next(factors)
        learnt = self._synchronise(self.centre or centre) or gain > _NO_GAIN * abs(value)
        self._idle_passes = 0 if learnt else self._idle_passes + 1
        if self._idle_passes >= _MOST_IDLE_PASSES and self._rebuilds < len(_ZOOMS):
            self._recover("stalled")

    def _bound_replicates(self, goal: float) -> None:
        """A bound needs cuts on each side in every part, and a descent leaves some on one."""
        reach = _STRAYING * (len(self.passes.members) / self.passes.sample.size) ** 0.5
        if reach >= 1 or (centre := self.centre) is None:
            return
        for x in surrounding(centre.x, self._oracle.parts, self._columns.units, reach):
            self.passes.at(x.clip(self._region.lower, self._region.upper))
        self._replicates = super().replicates(goal)
        with suppress(SampleUnbounded):
            for each in self._replicates:
                each.tighten(goal)

    def _look_for_centre(self) -> None:
        """Feasibility cuts lead from the start to a decision that serves every scenario."""
        x = self.passes.made[-1].x if self._master is not None else self._start
        if self.passes.knows(x) or self.passes.cause or not self.passes.is_inside(x):
            x = feasible_near(x, self._region, self._columns.units)
        if self.passes.knows(x):
            raise Stop(Status.STALLED, "Rounding errors hid every feasible decision.")
        self._start = x
        self.passes.at(x)

    @property
    def _region(self) -> Polyhedron:
        return self._run.region.within(*self._box) if self._box else self._run.region

    def _propose(self, centre: Pass, goal: float) -> Array:
        self.tighten(goal)
        if self._only_descends:
            if (step := self._quasi_newton_step(centre, self._decrease, 0.0, goal)) is not None:
                is_early = self._steps < _FEWEST_STEPS
                self._has_settled = abs(self._predicted) < _SETTLED * goal and not is_early
                return step
            self._only_descends = False
            self.tighten(goal)
        assert self._least is not None
        least, value = self._least, self.passes.value(centre)
        gap = value - least.value
        if gap <= 0 or self._idle_passes or (self._is_separable and not self._is_large):
            return least.x
        if self._reduction_ratio > _EXACT_MODEL and self._decrease >= gap:
            self._predicted = gap
            return least.x
        shallowest = _SHALLOWEST_LEVEL * min(goal, gap)
        least_decrease = max(shallowest, _LEAST_OF_GAP * gap * (self.lower > -math.inf))
        step = self._quasi_newton_step(centre, min(self._decrease, gap), least_decrease, goal)
        if step is not None or self._is_separable:
            return least.x if step is None else step
        self._predicted = max(min(self._decrease, _DEEPEST_LEVEL * gap), shallowest)
        return self._levels.step(centre.x, value, self._predicted, least)

    def _forecast(self, centre: Pass, x: Array) -> Forecast | None:
        """What the cuts say of x, if that may be ruled out by part of a pass."""
        if not self._predicted or self._master is None or not self._master.pool.is_by_chunk:
            return None
        by_chunk = self._master.pool.by_chunk(x)
        decrease = self.passes.value(centre) - self._oracle.parts.c @ x - by_chunk.sum()
        return Forecast(by_chunk, decrease) if decrease > 0 else None

    def _quasi_newton_step(
        self, centre: Pass, decrease: float, least: float, goal: float
    ) -> Array | None:
        master, curvature = self._master, self._curvature
        if master is None or curvature is None or self._steps > _MOST_SMOOTH_PASSES:
            return None
        step = quasi_newton_step(master, centre, curvature, decrease, least, goal, self._run.clock)
        if step is not None:
            self._predicted = self.passes.value(centre) - master.value_at(step)
        return step

    def _solve_master(self, centre: Pass, goal: float) -> None:
        self._least = least = self._minimum(centre, goal)
        if self._box:
            self.lower = max(self.lower, least.bound)
            return
        self._prove(least.bound)
        if self.passes.is_whole and self._master is not None:
            penalties = self._oracle.penalties
            self._run.prices = self._master.prices(penalties.part if penalties else np.zeros(0))

    def _minimum(self, centre: Pass, goal: float) -> MasterSolution:
        """A box keeps the LP bounded. It grows whenever it is what holds the search back."""
        assert self._master is not None
        master, x, value = self._master, centre.x, self.passes.value(centre)
        wanted = max(2 * goal, self._decrease if self._reduction_ratio > _GOOD_MODEL else 0.0)
        while True:
            asked = (
                master.around(x, self._radius / self._zoom),
                _MASTER_SLACK * goal,
                self._run.clock,
            )
            least = master.rough_minimum(x, *asked) if self._is_large else master.minimum(*asked)
            moved = np.abs((least.x - x) / master.frame.units).max(initial=0.0) * self._zoom
            is_held = least.value - least.bound > goal / 2 and moved > self._radius / 2
            is_enough = not -goal <= value - least.value <= wanted  # A rough minimum can be above.
            if not is_held or is_enough or self._radius >= self._horizon:
                break
            self._radius *= _BOX_GROWTH
        if is_held and (distances := self._columns.distances(x)).max() >= self._horizon:
            raise SampleUnbounded(int(distances.argmax()))
        return least

    def _synchronise(self, centre: Pass) -> bool:
        """Bring the master up to date with the record. False if it learnt nothing."""
        if not self._radius:
            self._begin(centre)
        made, magnitude = self.passes.made, centre.magnitude(self._oracle)
        if (
            self._master is None
            or not 1 / _STALE_FRAME < magnitude / self._magnitude < _STALE_FRAME
        ):
            frame = self._columns.frame(centre.x, magnitude).zoomed(self._zoom)
            others = [each for each in made if each is not centre]
            self._master = Master(self._pool(frame, centre), self._region, [centre, *others])
            self._levels, self._magnitude, self._least = LevelSteps(self._master), magnitude, None
            return True
        if len(self._run.region.row_lower) > len(self._master.region.row_lower):
            self._master.confine(self._region)
            self._least = None
        if new := made[len(self._master.pool.passes) :]:
            self._least = None
        return bool(new) and self._master.add(new)

    def _pool(self, frame: Frame, centre: Pass) -> CutPool:
        parts = self._oracle.parts
        return CutPool(frame, parts, centre, 1 if parts.size > MANY_PARTS else None)

    def _begin(self, centre: Pass) -> None:
        self._radius = _BOX_GROWTH * self._columns.distances(centre.x).max(initial=1.0)
        self._horizon = _ENDLESS * max(self._oracle.farthest, self._radius)
        decrease = self._first_decrease
        if not decrease and self.passes.is_whole:
            decrease = self.passes.estimate(centre).deviation / 2
        least = _LEAST_DECREASE * centre.magnitude(self._oracle)
        self._decrease = decrease if decrease and decrease > least else math.inf

    def _recover(self, failure: str) -> None:
        """The next master is built in other units."""
        if self._rebuilds >= len(_ZOOMS):
            raise Stop(
                Status.STALLED,
                f"HiGHS could not solve the master problem ({failure}). The usual cause is "
                "coefficients of very different sizes.",
            )
        self._zoom, self._idle_passes, self._master = _ZOOMS[self._rebuilds], 0, None
        self._rebuilds += 1
