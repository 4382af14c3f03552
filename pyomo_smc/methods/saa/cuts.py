"""The cut pool: a sample's optimality cuts, from which every master takes its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.oracle import Cuts, Parts
from pyomo_smc.presolve.units import Frame
from pyomo_smc.problem import Array

STEEP = 64.0
_RESIDUE = 1e-15
"""An entry under this share of its cut's largest has no correct digit."""


class CutRows(NamedTuple):
    """A·z ≥ lower."""

    A: sparse.csr_array
    lower: Array
    scale: Array


class CutPool:
    """The cutting-plane model c·x + Σ θ, with θ the highest of a *group's* cuts, in a frame.

    A group is one part of one *bundle* of chunks. Each pass gives every group one cut, whose
    *place* is pass × groups + group. θ is measured from its value in the base pass, and as a mean,
    so that its numbers stay ordinary. The arrays are dense: SciPy's sparse ones take longer to set
    up than to use here.
    """

    def __init__(
        self,
        frame: Frame,
        parts: Parts,
        base: Pass,
        bundles: int | None = None,
        single: bool = False,
    ) -> None:
        """By default each chunk is a bundle. With `single`, each pass gives one cut in all."""
        chunks = len(base.cuts.values)
        self.frame, self._given_parts, self._is_single = frame, parts, single
        self.parts = parts = Parts.undivided(parts.c) if single else parts
        self.bundles = 1 if single else min(bundles or chunks, chunks)
        self.is_by_chunk = self.bundles == chunks
        self._firsts = np.searchsorted(
            np.arange(chunks) * self.bundles // chunks, range(self.bundles)
        )
        self._base = self._grouped(base).cuts.values.ravel()
        self.groups, self._unit = len(self._base), frame.cost_unit / self.bundles
        self.offset = float(parts.c @ frame.origin + self._base.sum())
        self._c = parts.c * frame.units
        self.cost = np.append(self._c / frame.cost_unit, np.full(self.groups, 1 / self.bundles))
        """Of z, the decision in the frame followed by each θ. The model is offset + unit·cost·z."""
        self._starts = np.searchsorted(parts.slot_part, np.arange(parts.size + 1))
        self._has_slots = np.flatnonzero(np.diff(self._starts))
        self.passes: list[Pass] = []
        """With a row of cuts for each bundle."""
        self._slopes = np.zeros((0, self.bundles, len(parts.slot_part)))
        self._intercepts = np.zeros((0, self.groups))

    def add(self, passes: Sequence[Pass]) -> tuple[Array, Array]:
        """The passes' points, and their cuts' values there."""
        passes = [self._grouped(each) for each in passes]
        points, thetas, slopes, intercepts = self._in_frame(passes)
        self._slopes = np.concatenate([self._slopes, slopes])
        self._intercepts = np.concatenate([self._intercepts, intercepts])
        self.passes += passes
        return points, thetas

    def point(self, found: Pass) -> Array:
        """The z that has a pass's own decision and cost."""
        points, thetas, _, _ = self._in_frame([self._grouped(found)])
        return np.append(points, thetas)

    def total(self, found: Pass) -> tuple[Array, float]:
        """The sum of a pass's cuts, as row·z ≥ limit. They do not join the pool."""
        _, _, slopes, intercepts = self._in_frame([self._grouped(found)])
        slope = np.bincount(self.parts.slot_column, slopes[0].sum(axis=0), len(found.x))
        return np.append(-slope, np.ones(self.groups)), float(intercepts.sum())

    def value(self, objective: float) -> float:
        """A value of cost·z as a cost."""
        return self.offset + self.frame.cost_unit * objective

    def thetas(self, point: Array) -> Array:
        """Passes × groups: each cut's value at a point."""
        at_slots = point[self.parts.slot_column]
        if self.parts.size == 1:  # Not BLAS, whose last bits depend on its threads.
            return self._intercepts + np.einsum("kcs,s->kc", self._slopes, at_slots)
        return self._intercepts + self._by_group(self._slopes * at_slots)

    def support(self, point: Array) -> tuple[float, Array]:
        """The model's value at a point, and its gradient there."""
        thetas, parts = self.thetas(point), self.parts
        highest = thetas.argmax(axis=0).reshape(self.bundles, parts.size)[:, parts.slot_part]
        slopes = np.take_along_axis(self._slopes, highest[None], axis=0)[0].sum(axis=0)
        value = self.offset + self._c @ point + self._unit * thetas.max(axis=0).sum()
        return float(value), self._c + self._unit * np.bincount(
            parts.slot_column, slopes, len(point)
        )

    def by_chunk(self, x: Array) -> Array:
        """The model's value for each chunk's share of the cost, without c·x."""
        thetas = self.thetas(self.frame.inward(x)).max(axis=0)
        return (self._base + self._unit * thetas).reshape(self.bundles, -1).sum(axis=1)

    def highest(self, point: Array, count: int, latest: int = 0) -> Array:
        """The places of each group's highest cuts at a point. The `latest` passes' come first."""
        thetas = self.thetas(point)
        is_latest = np.arange(len(thetas))[::-1, None] < latest
        numbers = np.argsort(np.where(is_latest, -np.inf, -thetas), axis=0, kind="stable")[:count]
        places = (numbers * self.groups + np.arange(self.groups)).ravel()
        return np.sort(places[thetas.ravel()[places] > -np.inf])

    def planes(self, places: Array) -> tuple[sparse.csr_array, Array]:
        """These cuts' slopes and intercepts."""
        number, group = np.divmod(places, self.groups)
        bundle, part = np.divmod(group, self.parts.size)
        counts = np.diff(self._starts)[part]
        cut = np.repeat(np.arange(len(places)), counts)
        slot = np.arange(len(cut)) + (self._starts[part] - np.cumsum(counts) + counts)[cut]
        entries = self._slopes[number[cut], bundle[cut], slot], self.parts.slot_column[slot]
        shape = len(places), len(self._c)
        slopes = sparse.csr_array((*entries, np.append(0, np.cumsum(counts))), shape)
        return slopes, self._intercepts[number, group]

    def rows(self, places: Array, steepest: float = STEEP) -> CutRows:
        """scale·(θ − slope·x) ≥ scale·intercept for these cuts.

        A cut with a slope over `steepest`, as a penalty makes, is divided down to that. Its
        tolerance then applies to x, like that of the feasibility cut that it nearly is.
        """
        (slopes, intercepts), count = self.planes(places), len(places)
        cut = np.repeat(np.arange(count), np.diff(slopes.indptr))
        steepness = np.full(count, steepest)
        np.maximum.at(steepness, cut, np.abs(slopes.data))
        scale = 2.0 ** np.round(np.log2(steepest / steepness))
        kept = np.abs(slopes.data) >= _RESIDUE * steepness[cut]
        ends = np.searchsorted(cut[kept], np.arange(count + 1))
        entries = np.insert((-scale[cut] * slopes.data)[kept], ends[1:], scale)
        columns = np.insert(slopes.indices[kept], ends[1:], len(self._c) + places % self.groups)
        A = sparse.csr_array(
            (entries, columns, ends + np.arange(count + 1)), (count, len(self.cost))
        )
        return CutRows(A, scale * intercepts, scale)

    def _grouped(self, found: Pass) -> Pass:
        cuts = found.cuts
        if not self.is_by_chunk:
            cuts = Cuts(*(np.add.reduceat(each, self._firsts) for each in cuts))
        if self._is_single:
            slope = np.bincount(self._given_parts.slot_column, cuts.slopes[0], len(found.x))
            cuts = Cuts(cuts.values.sum(axis=1, keepdims=True), slope[None])
        return found._replace(cuts=cuts)

    def _in_frame(self, passes: Sequence[Pass]) -> tuple[Array, Array, Array, Array]:
        columns = self.parts.slot_column
        points = self.frame.inward(np.array([each.x for each in passes]))
        slopes = np.array([each.cuts.slopes for each in passes])
        slopes = slopes * (self.frame.units[columns] / self._unit)
        values = np.array([each.cuts.values.ravel() for each in passes])
        thetas = (values - self._base) / self._unit
        return points, thetas, slopes, thetas - self._by_group(slopes * points[:, None, columns])

    def _by_group(self, by_slot: Array) -> Array:
        sums = np.zeros((len(by_slot), self.bundles, self.parts.size))
        if len(self._has_slots):
            sums[..., self._has_slots] = np.add.reduceat(
                by_slot, self._starts[self._has_slots], axis=2
            )
        return sums.reshape(len(by_slot), self.groups)
