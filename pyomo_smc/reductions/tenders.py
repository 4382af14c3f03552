"""Tenders: first-stage columns for the sums T·x that the second stage sees.

An hour of a roster depends on the staff on duty, a sum of many shifts. With a column for that sum
its cuts have one entry each, and a sum of integers is known to be one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_smc.presolve.blocks import components, pattern
from pyomo_smc.presolve.reformulations import with_columns, with_first_stage_rows
from pyomo_smc.problem import Array, Problem, Target
from pyomo_smc.reductions.contract import Context, Reduced

_LEAST_SAVING = 3
"""A block gets tenders if its cuts would have at most one entry for so many now."""
_WIDE = 32
"""Tenders that are not integers only shorten cuts, which pays once those have so many entries."""


def with_tenders(problem: Problem, context: Context) -> Reduced | None:
    """The same problem with columns after x, each tied to x by a row at the end of A."""
    # The textbook's cuts and the paper's steps are for the model as written.
    is_as_written = context.options.strategy == "lshaped" or (
        context.options.method == "paper" and not problem.integer.any()
    )
    if is_as_written or not problem.T.nnz or problem.integer_recourse:
        return None
    T, count = pattern(problem, Target.T), len(problem.h)
    step = np.full(count, np.inf)
    np.minimum.at(step, T.row, np.abs(T.data))
    multiples = T.data / np.where(step > 0, step, 1.0)[T.row]
    is_odd = (multiples != multiples.round()) | ~problem.integer[T.col]
    is_whole = np.bincount(T.row, is_odd, count) == 0

    blocks, labels = components(pattern(problem, Target.W))
    block, uses_x = labels[:count], np.isfinite(step)
    columns = sparse.csr_array((np.ones(T.nnz), (block[T.row], T.col)), (blocks, T.shape[1]))
    widths = np.diff(columns.indptr)
    saves = widths >= _LEAST_SAVING * np.bincount(block, uses_x, blocks)
    saves &= np.bincount(block, step == 0, blocks) == 0  # A random entry is stored as zero.
    saves &= (np.bincount(block, ~is_whole, blocks) == 0) | (widths >= _WIDE)
    rows = np.flatnonzero(uses_x & saves[block])
    if not len(rows):
        return None

    sums = sparse.csr_array((multiples, (T.row, T.col)), T.shape)[rows]
    new = np.arange(len(rows))
    kept = sparse.diags_array((~np.isin(np.arange(count), rows)).astype(float)) @ problem.T
    tendered = sparse.csr_array((step[rows], (rows, new)), (count, len(rows)))
    names = [f"the first-stage terms of {problem.second_rows[row]}" for row in rows]
    wider = with_columns(
        problem, names, _least(sums, problem), -_least(-sums, problem), is_whole[rows]
    )
    ties = sparse.hstack([sums, -sparse.eye_array(len(rows))], format="csr")
    wider = with_first_stage_rows(wider, names, ties, "==", np.zeros(len(rows)))
    return Reduced("tenders", replace(wider, T=sparse.hstack([kept, tendered], format="csr")))


def _least(sums: sparse.csr_array, problem: Problem) -> Array:
    terms = sums.tocoo()
    ends = np.where(terms.data > 0, problem.x_lower[terms.col], problem.x_upper[terms.col])
    return np.bincount(terms.row, terms.data * ends, sums.shape[0])
