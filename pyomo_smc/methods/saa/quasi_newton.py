"""The step for hundreds of first-stage columns that share a second stage.

There the expected cost is nearly smooth, and cuts alone would need a pass for each column. So the
step is the paper's projected gradient step (24) in a quasi-Newton metric, corrected by the cuts.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyomo_smc.limits import Clock
from pyomo_smc.methods.curvature import BlockCurvature, Curvature, column_sizes
from pyomo_smc.methods.saa.duality import Pass
from pyomo_smc.methods.saa.master import Master
from pyomo_smc.oracle import Parts
from pyomo_smc.problem import Array

_FEWEST_COLUMNS, _MOST_COLUMNS, _COLUMNS_A_PART = 150, 3000, 16
"""Below the first, level steps do as well. Beyond the second, a dense metric is too large."""
_DESCENDING, _PROVING = 3.0, 8.0
"""Lengths, in quasi-Newton steps, tuned on transshipment models. The cuts bend too, which shortens
a step, and a bound needs cuts from beyond the minimum."""
_LENGTHENING, _MOST_LENGTHENINGS = 4.0, 4
_CUTS_A_GROUP = 8
_MOST_PAIRS = 4
MANY_PARTS = 256
"""Beyond this the chunks' cuts are summed, and each part has a curvature of its own."""


def is_wide(parts: Parts) -> bool:
    columns = len(np.unique(parts.slot_column))
    is_shared = columns >= max(_FEWEST_COLUMNS, _COLUMNS_A_PART * parts.size)
    return is_shared and len(parts.c) <= _MOST_COLUMNS


def curvature_for(parts: Parts, integer: Array) -> Curvature | BlockCurvature | None:
    """The metric for a long first stage. None where level steps do as well."""
    if parts.size > MANY_PARTS or len(np.unique(parts.slot_column)) > _MOST_COLUMNS:
        return by_blocks(parts)
    return Curvature() if is_wide(parts) and not integer.any() else None


def by_blocks(parts: Parts) -> BlockCurvature:
    groups = np.full(len(parts.c), parts.size)
    groups[parts.slot_column] = parts.slot_part
    return BlockCurvature(groups)


def surrounding(x: Array, parts: Parts, units: Array, share: float) -> Iterator[Array]:
    """Pairs of points about x. The j-th moves every part's j-th column by a share of its size."""
    places = np.arange(len(parts.slot_part)) - np.searchsorted(parts.slot_part, parts.slot_part)
    reach = share * column_sizes(x, units)
    for place in range(min(places.max() + 1, _MOST_PAIRS)):
        move = reach * np.isin(np.arange(len(x)), parts.slot_column[places % _MOST_PAIRS == place])
        yield from (x + move, x - move)


def quasi_newton_step(
    master: Master,
    centre: Pass,
    curvature: Curvature | BlockCurvature,
    decrease: float,
    least: float,
    goal: float,
    clock: Clock,
) -> Array | None:
    """argmin model(x + d) + dᵀ·B·d / (2·length), lengthened until the model falls by `least`.

    `decrease` scales the first metric B.
    """
    frame, parts = master.frame, master.pool.parts
    matrix = curvature.matrix(centre.x, frame.units, centre.gradient(parts), decrease)
    scale = frame.units**2 if matrix.ndim == 1 else np.outer(frame.units, frame.units)
    matrix = matrix * scale / frame.cost_unit
    box, length = master.around(centre.x, np.inf), _PROVING if least else _DESCENDING
    latest = 0
    if matrix.ndim == 1:
        # A block's own secant needs no lengthening. Where it is too flat, the last cuts say so.
        length, latest = length / _DESCENDING, _CUTS_A_GROUP // 2
    places = master.pool.highest(frame.inward(centre.x), _CUTS_A_GROUP, latest)
    for _ in range(_MOST_LENGTHENINGS):
        x = master.by_barrier(centre.x, box, places, matrix / length, goal / 20, clock)
        if x is None or not least or centre.value(parts) - master.value_at(x) >= least:
            return x
        length *= _LENGTHENING
    return None
