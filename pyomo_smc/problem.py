"""The two-stage problem as arrays.

    minimise    constant + c·x + E[Q(x, ξ)]
    subject to  A x (senses) b,  x_lower ≤ x ≤ x_upper
    Q(x, ξ) =   min q·y  subject to  W y + T x (senses) h,  y_lower ≤ y ≤ y_upper

An *outcome* ξ is one value for each random Param. An *entry* is one number of the arrays above
that depends on the outcome. Batches of either have one scenario in each row.

With more than two stages, y and its rows are those of all later stages, and `Staging` sorts them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]

NO_LIMIT = 1e20
"""A right-hand side or a bound this large is infinite, as it is for LP solvers."""


class Slopes(NamedTuple):
    """How some numbers change with others, with a row for each of the former."""

    typical: sparse.csr_array
    """A derivative, or a secant over the usual range."""
    pattern: sparse.csr_array
    """Positive wherever there is any dependence, even one with no typical slope."""


class Uncertainty(Protocol):
    """The joint distribution of the random Params, made of independent sources."""

    @property
    def names(self) -> tuple[str, ...]:
        """The Param in each column of an outcome."""

    @property
    def dimension(self) -> int:
        """How many uniform numbers make one outcome."""

    @property
    def mean(self) -> Array:
        """The mean outcome."""

    @property
    def support_size(self) -> int | float:
        """How many outcomes there are: an exact integer, or infinity."""

    def draw(self, uniforms: Array, rng: np.random.Generator) -> Array:
        """Turn points inside the unit cube into outcomes. Only a `Sampler` uses `rng`."""

    def enumerate(self, start: int, stop: int) -> tuple[Array, Array]:
        """Outcomes `start` to `stop` of a finite support, and their probabilities."""

    @property
    def spreads(self) -> Slopes:
        """How each Param changes with the normal score of each uniform number."""

    @property
    def bounded(self) -> Array:
        """Which Params are known to have both a least and a greatest value."""

    @property
    def simulated(self) -> tuple[str, ...]:
        """The Params that are drawn without uniform numbers, so that no tail can be asked for."""

    def tables(self) -> Iterator[tuple[int, Array]]:
        """Each uniform number that picks a table's row, with the rows' probabilities in order."""

    def corners(self, slopes: Array) -> Array:
        """For each row of slopes, the outcome furthest along it. Only `bounded` Params move."""

    def chance_negative(self, column: int) -> float:
        """The chance that a Param with no least value is under zero, and NaN for any other."""

    def extremes(self, tail: float) -> Iterator[tuple[Array, Array]]:
        """For each source, its columns and the rows of values at the edge of its support.

        Where the support has no end, the quantile with probability `tail` beyond it stands in.
        """

    def score(self, outcomes: Array) -> Array:
        """The gradient of the log density; NaN in columns that have no smooth density."""


class Target(IntEnum):
    """The array in which a random entry stands."""

    h = 0
    T = 1
    W = 2
    q = 3
    y_lower = 4
    y_upper = 5
    c = 6
    constant = 7


class EntryFunction(Protocol):
    """The random entries as a function of the outcome. It can be pickled."""

    def __call__(self, outcomes: Array) -> Array:
        """Outcomes in, whole entries (not deviations) out."""

    @property
    def is_affine(self) -> bool:
        """Whether the entries' means are their values at the mean outcome."""

    def slopes(self, centre: Array, spreads: Array) -> Slopes:
        """How each entry changes with each Param, within `spreads` of the outcome `centre`."""


class NoEntries:
    """The `EntryFunction` of a problem in which nothing is random."""

    is_affine = True

    def __call__(self, outcomes: Array) -> Array:
        return outcomes[:, :0]

    def slopes(self, centre: Array, spreads: Array) -> Slopes:
        none = sparse.csr_array((0, len(centre)))
        return Slopes(none, none)


class Expansion(Protocol):
    """Random entries as constants + factors·features.

    The *features* are the columns of an outcome, and then nonlinear functions of them.
    """

    constants: Array
    factors: sparse.csr_array
    params: sparse.csr_array
    """Features × Params, positive where a feature depends on a Param."""
    centres: Array
    """Each feature at the mean outcome or, where it has no value there, at a real one."""

    def entries(
        self,
        constants: Array,
        factors: sparse.csr_array,
        columns: Sequence[int],
        owners: Sequence[str],
        sides: Array,
    ) -> EntryFunction:
        """Other sums of the features, as a function of just these columns of an outcome.

        `owners` name them in errors. A side is 1 for an upper limit and -1 for a lower one.
        """


@runtime_checkable
class Expandable(Protocol):
    """An `EntryFunction` that shows its terms, as that of an extracted model does."""

    def expansion(self, uncertainty: Uncertainty) -> Expansion: ...


@dataclass(frozen=True, eq=False)
class RandomEntries:
    """Where the random entries stand, each place once, and how outcomes give their values."""

    target: Array
    row: Array
    """The second-stage row, or -1 where the target has none."""
    column: Array
    """The index into x (for T and c) or y (for W, q and bounds), or -1."""
    values: EntryFunction

    def __len__(self) -> int:
        return len(self.target)

    def of(self, target: Target) -> Array:
        """The positions of the entries that stand in `target`."""
        return np.flatnonzero(self.target == target)

    def only(self, kept: Array) -> RandomEntries:
        """The entries at these positions."""
        values = _SomeEntries(self.values, kept)
        return RandomEntries(self.target[kept], self.row[kept], self.column[kept], values)

    def extended(
        self, target: Array, row: Array, column: Array, factors: sparse.csr_array, constants: Array
    ) -> RandomEntries:
        """With more entries at the end: factors·entries + constants."""
        places = (self.target, target), (self.row, row), (self.column, column)
        target, row, column = (np.append(old, new).astype(int) for old, new in places)
        return RandomEntries(target, row, column, _MoreEntries(self.values, factors, constants))


@dataclass(frozen=True, eq=False)
class _MoreEntries:
    given: EntryFunction
    factors: sparse.csr_array
    constants: Array

    def __call__(self, outcomes: Array) -> Array:
        entries = self.given(outcomes)
        return np.hstack([entries, (self.factors @ entries.T).T + self.constants])

    @property
    def is_affine(self) -> bool:
        return self.given.is_affine

    def slopes(self, centre: Array, spreads: Array) -> Slopes:
        typical, pattern = self.given.slopes(centre, spreads)
        return Slopes(
            sparse.vstack([typical, self.factors @ typical], format="csr"),
            sparse.vstack([pattern, abs(self.factors) @ pattern], format="csr"),
        )


@dataclass(frozen=True, eq=False)
class _SomeEntries:
    every: EntryFunction
    kept: Array

    def __call__(self, outcomes: Array) -> Array:
        return self.every(outcomes)[:, self.kept]

    @property
    def is_affine(self) -> bool:
        return self.every.is_affine

    def slopes(self, centre: Array, spreads: Array) -> Slopes:
        return Slopes(*(matrix[self.kept] for matrix in self.every.slopes(centre, spreads)))

    def expansion(self, uncertainty: Uncertainty) -> Expansion:
        assert isinstance(self.every, Expandable)
        some = self.every.expansion(uncertainty)
        some.constants, some.factors = some.constants[self.kept], some.factors[self.kept]
        return some


class Requirement(NamedTuple):
    """Second-stage inequalities that need not hold in every scenario.

    A *chance constraint's* rows hold together with at least `probability`. An *expectation
    constraint* has one row, which holds on average over its worst 1 − `level` of outcomes.
    """

    name: str
    rows: tuple[int, ...]
    probability: float | None
    level: float = 0.0
    limit: float = math.nan
    """The right-hand side with which its one row says the same of x alone, where that is known."""

    @property
    def is_chance(self) -> bool:
        return self.probability is not None


@dataclass(frozen=True, eq=False)
class Staging:
    """The stage, from 2 to `count`, of each y, each second-stage row and each random Param.

    A Var is decided knowing the Params of its own stage and of earlier ones. Neither a row nor a
    bound uses anything later than itself, but a cost may be known later than its Var.
    """

    count: int
    y: Array
    rows: Array
    params: Array
    """For each column of an outcome."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A two-stage stochastic linear program, always as a minimisation.

    A maximising model has its costs negated and `maximize` set. Senses are "<=", ">=" or "==";
    a ranged constraint makes two rows. A random entry holds its value at the mean outcome,
    except in `c` and `constant`, where it holds its expectation.
    """

    c: Array
    A: sparse.csr_array
    b: Array
    first_senses: Array
    x_lower: Array
    x_upper: Array
    integer: Array

    q: Array
    W: sparse.csr_array
    T: sparse.csr_array
    h: Array
    second_senses: Array
    y_lower: Array
    y_upper: Array

    constant: float
    maximize: bool
    uncertainty: Uncertainty
    random: RandomEntries

    x_names: tuple[str, ...]
    y_names: tuple[str, ...]
    first_rows: tuple[str, ...]
    second_rows: tuple[str, ...]

    first_stage_c: Array
    first_stage_constant: float
    """With `first_stage_c`, the share of `c` and `constant` reported as first-stage cost."""

    requirements: tuple[Requirement, ...] = ()
    """To all that does not know of them, their rows would have to hold always."""

    integer_recourse: tuple[int, ...] = ()
    """The columns of y that are integer."""

    staging: Staging | None = None
    """None for two stages. Whatever ignores it lets every y see the whole outcome."""

    @property
    def y_integer(self) -> Array:
        """True for each column of y that is integer, as `integer` is for x."""
        return np.isin(np.arange(len(self.q)), self.integer_recourse)

    @property
    def sign(self) -> float:
        """The factor that turns a cost here into a value of the model's own objective."""
        return -1.0 if self.maximize else 1.0


def staging_of(problem: Problem) -> Staging:
    """Its own, or else that of two stages."""
    sizes = len(problem.q), len(problem.h), len(problem.uncertainty.names)
    return problem.staging or Staging(2, *(np.full(size, 2) for size in sizes))


def row_bounds(senses: Array, right_side: Array) -> tuple[Array, Array]:
    """Rows with senses, restated as lower and upper limits on their activity."""
    return (
        np.where(senses == "<=", -np.inf, right_side),
        np.where(senses == ">=", np.inf, right_side),
    )
