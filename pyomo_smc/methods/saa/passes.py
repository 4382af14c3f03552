"""The record of passes over a sample: its cuts, its incumbent and its lower bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_smc.backends.highs import nearest_point
from pyomo_smc.limits import Status, Stop
from pyomo_smc.methods.run import Run
from pyomo_smc.methods.saa.diving import dive
from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.oracle import Box, CutKind, CutOracle, Cuts, Fidelity, InfeasibleDecision
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.units import Frame
from pyomo_smc.problem import Array
from pyomo_smc.statistics.estimates import Estimate, Moments
from pyomo_smc.uncertainty.sampling import Chunk, Sample

_OUTSIDE, _CUT_OFF = 1e-7, 1e-8
"""Shares of a row's terms by which a point may break it, and may break a new feasibility cut."""
_FAR = 1e3
"""A decision this many times any number in the data prompts the test for unboundedness."""
_MOST_LOTS, _LEAST_LOT = 8, 1e6
"""A pass may stop after each of so many lots of chunks, each with the effort that threads need."""
_MOST_REFUSALS = 3
_THRESHOLDS = (0.5, 0.0)
"""A dive rounds to the nearest, and another upwards: more capacity seldom leaves no recourse."""


class Forecast(NamedTuple):
    """For on-demand accuracy (de Oliveira and Sagastizábal): a pass stops once it cannot win."""

    by_chunk: Array
    """A lower bound on each chunk's share of the cost."""
    room: float
    """The decision is ruled out once the chunks solved exceed their bounds by this in all."""


class Passes:
    """For some chunks of a sample. Any number of solvers may share one record."""

    def __init__(
        self,
        run: Run,
        oracle: CutOracle,
        sample: Sample,
        kind: Fidelity = Fidelity.EXACT,
        chunks: Sequence[Chunk] | None = None,
    ) -> None:
        self.run, self.oracle, self.sample, self.kind = run, oracle, sample, kind
        self.is_whole, self.chunks = chunks is None, chunks or sample.chunks()
        self.share = sum(chunk.size for chunk in self.chunks) / sample.size
        self.made: list[Pass] = []
        self.lower = -math.inf
        """No decision's mean cost is less."""
        self.work = 0.0
        self.cause = ""
        """Why the latest decision without recourse has none."""
        self.latest: Pass | None = None
        """The last pass that took all chunks, at a point of the region."""
        self._ranked: list[tuple[float, Pass]] = []
        """All such passes with their costs, the cheapest first."""
        self._known: dict[bytes, Pass | None] = {}
        self._estimates: dict[int, Estimate] = {}
        self._refusals: dict[bytes, int] = {}
        self._next_chunk = 0
        self._take_region()

    def at(self, x: Array, forecast: Forecast | None = None) -> Pass | None:
        """The pass at x, made and recorded unless it is known.

        None if some scenario has no recourse at x. The region then gains feasibility cuts.
        """
        if (key := x.tobytes()) in self._known:
            return self._known[key]
        found, moments = self._swept(x, self.kind, forecast)
        if found is not None:
            self._keep(found, moments)
            if self.oracle.columns.distances(x).max(initial=0.0) > _FAR * self.oracle.reach:
                self.run.require_bounded()
        return found

    def lifted(self, x: Array, box: Box) -> Pass | None:
        """A pass whose cuts hold in the box alone. It is not recorded."""
        return self._swept(x, box, None)[0]

    def at_rounded(self, x: Array) -> None:
        """Evaluate x, or if it is fractional the integer decisions that dives find near it."""
        columns = self.oracle.columns
        if columns.is_integral(x):
            self.at(x)
            return
        for threshold in _THRESHOLDS:
            if (point := dive(x, self.run.region, columns, threshold, self.run.clock)) is not None:
                self.at(point)

    def knows(self, x: Array) -> bool:
        return x.tobytes() in self._known

    def cheapest(self, box: Box | None = None) -> Pass | None:
        """The best pass at a point of the region, integer or not."""
        self._follow_region()
        return next((found for _, found in self._ranked if not box or box.contains(found.x)), None)

    @property
    def incumbent(self) -> Pass | None:
        """The best pass at a decision: a point of the region that is integer where it must be."""
        self._follow_region()
        is_integral = self.oracle.columns.is_integral
        return next((found for _, found in self._ranked if is_integral(found.x)), None)

    @property
    def best(self) -> Pass | None:
        """The incumbent, or the latest pass while there is none."""
        return self.incumbent or self.latest

    @property
    def upper(self) -> float:
        return self.value(self.incumbent)

    @property
    def magnitude(self) -> float:
        """The size of the terms in the best cost, to which its rounding errors are relative."""
        best = self.best
        return self.oracle.cost_unit if best is None else best.magnitude(self.oracle)

    def value(self, found: Pass | None) -> float:
        return math.inf if found is None else found.value(self.oracle.parts)

    def estimate(self, found: Pass | None) -> Estimate:
        """For a pass over the whole sample."""
        return self._estimates[id(found)]

    def is_inside(self, x: Array) -> bool:
        self._follow_region()
        return bool(self._holds(x[:, None], 0, _OUTSIDE)[0])

    def nearest_feasible(self, x: Array) -> Array:
        return feasible_near(x, self.run.region, self.oracle.columns.units)

    def of_kind(self, kind: Fidelity) -> Passes:
        """An empty record for the same scenarios."""
        chunks = None if self.is_whole else self.chunks
        return Passes(self.run, self.oracle, self.sample, kind, chunks)

    @property
    def members(self) -> list[Array]:
        """The positions of each replicate's chunks."""
        owners = np.array([chunk.replicate for chunk in self.chunks])
        return [np.flatnonzero(owners == r) for r in np.unique(owners)]

    def replicates(self) -> list[Passes]:
        """A record for each replicate, with its share of each pass so far."""
        records = []
        for members in self.members:
            chunks = [self.chunks[k] for k in members]
            records.append(own := Passes(self.run, self.oracle, self.sample, self.kind, chunks))
            for found in self.made:
                own._keep(self.share_of(found, members), None)
        return records

    def share_of(self, found: Pass, members: Array) -> Pass:
        """What some of the chunks found in a pass, as a mean over them."""
        sizes = np.array([chunk.size for chunk in self.chunks])
        factor = sizes.sum() / sizes[members].sum()
        return Pass(found.x, Cuts(*(factor * array[members] for array in found.cuts)))

    def _swept(
        self, x: Array, kind: CutKind, forecast: Forecast | None
    ) -> tuple[Pass | None, list[Moments] | None]:
        """A pass that is cut short has no moments."""
        self.run.clock.check()
        before = self.run.clock.work
        try:
            if forecast is not None and len(lots := self._lots()) > 1:
                return self._swept_in_lots(x, kind, forecast, lots)
            cuts, moments, coupling = self.oracle.cuts(x, self.sample, self.chunks, kind)
        except InfeasibleDecision as error:
            self._refuse(x, kind, error)
            return None, None
        finally:
            self.work += self.run.clock.work - before
        return Pass(x, Cuts(*(each / self.share for each in cuts)), coupling), moments

    def _swept_in_lots(
        self, x: Array, kind: CutKind, forecast: Forecast, lots: list[Array]
    ) -> tuple[Pass, list[Moments] | None]:
        count, parts = len(self.chunks), self.oracle.parts
        cuts = Cuts(np.full((count, parts.size), -np.inf), np.zeros((count, len(parts.slot_part))))
        moments: dict[int, Moments] = {}
        for lot in lots:
            sweep = self.oracle.cuts(x, self.sample, [self.chunks[k] for k in lot], kind)
            cuts.values[lot], cuts.slopes[lot] = (each / self.share for each in sweep.cuts)
            moments.update(zip(lot.tolist(), sweep.moments, strict=True))
            solved = list(moments)
            excess = cuts.values[solved].sum() - forecast.by_chunk[solved].sum()
            if len(solved) < count and excess > forecast.room:
                self._next_chunk += len(solved)
                return Pass(x, cuts), None
        return Pass(x, cuts), [moments[k] for k in range(count)]

    def _lots(self) -> list[Array]:
        """The chunks in turn, from where the last pass stopped, in lots worth a call each."""
        order = np.roll(np.arange(len(self.chunks)), -self._next_chunk)
        effort = self.oracle.effort * self.share * self.sample.size
        count = min(_MOST_LOTS, len(order) // 2, int(effort / _LEAST_LOT))
        return np.array_split(order, max(count, 1) if self.oracle.penalties is None else 1)

    def _refuse(self, x: Array, kind: CutKind, error: InfeasibleDecision) -> None:
        key, self.cause = x.tobytes(), error.cause
        if not len(error.upper):  # Only integrality is at fault.
            if kind is self.kind:
                self._known[key] = None
                if self.run.best is not None and np.array_equal(self.run.best.x, x):
                    self.run.best = None
            return
        self._refusals[key] = self._refusals.get(key, 0) + 1
        if self._refusals[key] > _MOST_REFUSALS:
            raise Stop(
                Status.STALLED,
                "Feasibility cuts no longer move the decision, though some scenario still has no "
                "recourse. The usual cause is coefficients of very different sizes.",
            )
        self.run.exclude(error)

    def _keep(self, found: Pass, moments: list[Moments] | None) -> None:
        self.made.append(found)
        if (value := self.value(found)) == math.inf:
            return
        self._known[found.x.tobytes()] = found
        if moments is not None and self.is_whole:
            self._estimates[id(found)] = Estimate(self.sample, moments)
        if self.is_inside(found.x):
            self.latest = found
            self._ranked.append((value, found))
            self._ranked.sort(key=lambda ranked: ranked[0])

    def _take_region(self) -> None:
        self._region, units = self.run.region, self.oracle.columns.units
        self._scaled = Frame(np.zeros(len(units)), units, 1.0).region(self._region)
        self._sizes = abs(self._scaled.A)

    def _follow_region(self) -> None:
        """Forget the decisions that new feasibility cuts rule out."""
        if self._region is self.run.region:
            return
        known = len(self._region.row_lower)
        self._take_region()
        if self._ranked:
            holds = self._holds(np.array([found.x for _, found in self._ranked]).T, known, _CUT_OFF)
            self._ranked = [each for each, kept in zip(self._ranked, holds, strict=True) if kept]

    def _holds(self, points: Array, first_row: int, share: float) -> Array:
        """For each column of `points`, whether it meets the rows from this one on."""
        region, points = self._scaled, points / self.oracle.columns.units[:, None]
        activity = (region.A @ points).T
        excess = np.maximum(activity - region.row_upper, region.row_lower - activity)
        allowed = _OUTSIDE + share * (self._sizes @ np.abs(points)).T
        return np.all((excess <= allowed)[:, first_row:], axis=1)


def feasible_near(x: Array, region: Polyhedron, units: Array) -> Array:
    """The point of the region that is nearest to x in these units."""
    frame = Frame(x, units, 1.0)
    point = nearest_point(frame.region(region), np.zeros(len(x)))
    if point is None:
        raise Stop(Status.INFEASIBLE, "No decision meets every stage's constraints.")
    return np.clip(frame.outward(point), region.lower, region.upper)
