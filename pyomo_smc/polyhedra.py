"""Feasible sets, given by rows and bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_smc.problem import Array


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """row_lower ≤ A x ≤ row_upper and lower ≤ x ≤ upper, as in (2) but with any kind of row."""

    A: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array

    def with_rows(self, rows: sparse.csr_array, upper: Array) -> Polyhedron:
        """The part of this set in which rows·x ≤ upper."""
        return replace(
            self,
            A=sparse.csr_array(sparse.vstack([self.A, rows])),
            row_lower=np.append(self.row_lower, np.full(len(upper), -np.inf)),
            row_upper=np.append(self.row_upper, upper),
        )

    def with_floors(self, rows: sparse.csr_array, lower: Array) -> Polyhedron:
        """The part of this set in which rows·x ≥ lower."""
        return replace(
            self,
            A=sparse.csr_array(sparse.vstack([self.A, rows])),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, np.full(len(lower), np.inf)),
        )

    def with_columns(self, lower: Array, upper: Array) -> Polyhedron:
        """The set with more columns at its end, which no row uses."""
        shape = self.A.shape[0], self.A.shape[1] + len(lower)
        A = sparse.csr_array((self.A.data, self.A.indices, self.A.indptr), shape)
        lower, upper = np.append(self.lower, lower), np.append(self.upper, upper)
        return replace(self, A=A, lower=lower, upper=upper)

    def within(self, lower: Array, upper: Array) -> Polyhedron:
        """The same rows, with these bounds."""
        return replace(self, lower=lower, upper=upper)

    def implied_bounds(self) -> tuple[Array, Array]:
        """The columns' bounds, tightened by what each row alone allows them."""
        A, lower, upper = (
            self.A.tocoo(copy=True),
            self.lower.astype(float),
            self.upper.astype(float),
        )
        A.eliminate_zeros()
        for values, limits in (A.data, self.row_upper), (-A.data, -self.row_lower):
            rises = values > 0
            least = np.where(rises, self.lower[A.col], self.upper[A.col])
            slack = limits - np.bincount(A.row, values * least, len(limits))
            at = np.flatnonzero(np.isfinite(slack[A.row]))
            ends, rises = least[at] + slack[A.row[at]] / values[at], rises[at]
            np.minimum.at(upper, A.col[at[rises]], ends[rises])
            np.maximum.at(lower, A.col[at[~rises]], ends[~rises])
        return lower, upper

    def in_units(self, units: Array, origin: Array | float = 0.0) -> Polyhedron:
        """The same set in the coordinates (x − origin) / units."""
        A, at_origin = self.A, self.A @ np.broadcast_to(origin, units.shape)
        return Polyhedron(
            sparse.csr_array((A.data * units[A.indices], A.indices, A.indptr), A.shape),
            self.row_lower - at_origin,
            self.row_upper - at_origin,
            (self.lower - origin) / units,
            (self.upper - origin) / units,
        )


def row_factors(A: sparse.csr_array) -> Array:
    """Powers of two that bring each row's geometric mean near one."""
    nonzero = A.data != 0
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))[nonzero]
    logs = np.bincount(row, np.log2(np.abs(A.data[nonzero])), minlength=A.shape[0])
    return 2.0 ** -np.round(logs / np.maximum(np.bincount(row, minlength=A.shape[0]), 1))


def scaled_rows(region: Polyhedron) -> Polyhedron:
    """The same set with its rows times their `row_factors`, so that tolerances suit them all."""
    A, factors = region.A.copy(), row_factors(region.A)
    A.eliminate_zeros()
    A.data = A.data * np.repeat(factors, np.diff(A.indptr))
    return replace(
        region, A=A, row_lower=region.row_lower * factors, row_upper=region.row_upper * factors
    )
