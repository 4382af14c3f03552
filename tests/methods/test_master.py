"""The master problem, its dual bound and the level step, on functions with known minima."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, sparse

from pyomo_smc.backends.contract import ProgramStatus
from pyomo_smc.limits import Clock, Status, Stop
from pyomo_smc.methods.curvature import Curvature
from pyomo_smc.methods.run import Run
from pyomo_smc.methods.saa import master as master_module
from pyomo_smc.methods.saa.cuts import CutPool
from pyomo_smc.methods.saa.duality import Multipliers, Pass, dual_bound
from pyomo_smc.methods.saa.level import LevelSteps
from pyomo_smc.methods.saa.lshaped import LShaped
from pyomo_smc.methods.saa.master import Master, MasterFailed
from pyomo_smc.methods.saa.passes import Passes
from pyomo_smc.options import Options
from pyomo_smc.oracle import Columns, Cuts, Parts, Sweep
from pyomo_smc.polyhedra import Polyhedron
from pyomo_smc.presolve.units import Frame
from pyomo_smc.uncertainty.sampling import Sample

N, CHUNKS = 5, 3


class Pieces:
    """c·x plus, for each chunk, the highest of some affine pieces, on a budget."""

    def __init__(self, seed, penalty=1.0):
        rng = np.random.default_rng(seed)
        self.slopes = rng.normal(size=(CHUNKS, 12, N))
        self.heights = rng.normal(size=(CHUNKS, 12))
        self.slopes[:, 0], self.heights[:, 0] = -penalty * rng.uniform(0.5, 1, (CHUNKS, N)), penalty
        self.parts = Parts(rng.uniform(0.1, 0.6, N), 1, np.zeros(N, int), np.arange(N))
        self.budget = rng.uniform(0.5, 2, (1, N))
        limits = np.array([-np.inf]), np.array([4.5]), np.zeros(N), np.full(N, np.inf)
        self.region = Polyhedron(sparse.csr_array(self.budget), *limits)
        self.passes = [self.at(x) for x in rng.uniform(0, 0.45, (40, N)) * rng.random((40, 1))]
        self.passes.insert(0, self.at(4.5 / self.budget[0] / N))
        self.frame = Frame(self.passes[0].x, 2.0 ** rng.integers(-2, 3, N), 4.0)

    def at(self, x):
        values = self.heights + self.slopes @ x
        return Pass(
            x, Cuts(values.max(axis=1)[:, None], self.slopes[range(CHUNKS), values.argmax(1)])
        )

    def model(self, x):
        cuts = [c.values[:, 0] + c.slopes @ (x - anchor) for anchor, c, _ in self.passes]
        return self.parts.c @ x + np.max(cuts, axis=0).sum()

    def least(self, slopes, heights):
        rows = [np.append(s, -np.eye(CHUNKS)[k]) for k in range(CHUNKS) for s in slopes[k]]
        return optimize.linprog(
            np.append(self.parts.c, np.ones(CHUNKS)),
            [*rows, np.append(self.budget, np.zeros(CHUNKS))],
            np.append(-heights, 4.5),
            bounds=[(0, None)] * N + [(None, None)] * CHUNKS,
        ).fun

    def least_of_cuts(self):
        heights = np.array([c.values[:, 0] - c.slopes @ x for x, c, _ in self.passes]).T
        return self.least(np.array([c.slopes for _, c, _ in self.passes]).swapaxes(0, 1), heights)

    def master(self):
        return Master(CutPool(self.frame, self.parts, self.passes[0]), self.region, self.passes)

    def minimum(self, master, radius=1e3):
        return master.minimum(master.around(self.passes[0].x, radius), 0.0, Clock())

    def search(self):
        oracle = SimpleNamespace(
            parts=self.parts,
            columns=Columns(tuple("abcde"), np.zeros(N, bool), np.ones(N), np.zeros(N, bool)),
            cuts=lambda x, *_: Sweep(self.at(x).cuts, []),
            penalties=None,
            cost_unit=1.0,
            effort=1.0,
            farthest=5.0,
            reach=5.0,
        )
        run = Run(oracle, self.region, Options(), Clock())
        sample = Sample("iid", CHUNKS, chunks_per_replicate=CHUNKS)
        return LShaped(Passes(run, oracle, sample, chunks=sample.chunks()), self.passes[0].x, 1.0)


@pytest.mark.parametrize("seed", range(5))
def test_the_master_finds_and_proves_the_least_of_its_cuts(seed):
    f = Pieces(seed)
    found = f.minimum(f.master())
    assert [found.value, found.bound, f.model(found.x)] == pytest.approx([f.least_of_cuts()] * 3)


def test_a_minimum_that_the_box_holds_back_is_no_bound():
    f = Pieces(0)
    found = f.minimum(f.master(), 1e-3)
    assert found.bound <= f.least_of_cuts() < found.value


def test_any_multipliers_give_a_true_bound():
    f, rng, finite = Pieces(1), np.random.default_rng(0), 0
    for _ in range(200):
        passes, groups = rng.integers(len(f.passes), size=9), np.arange(9) % CHUNKS
        guess = Multipliers(passes, groups, rng.random(9), rng.normal(-5, 5, 1))
        bound = dual_bound(guess, f.passes, f.parts, f.region, rng.random(N), f.frame).value
        assert bound <= f.least_of_cuts() + 1e-9
        finite += bound > -math.inf
    assert finite == 200  # The row limits the columns that have no bound.


@pytest.mark.parametrize("seed", range(5))
def test_a_level_step_is_a_short_feasible_move_with_the_decrease_asked_for(seed):
    f = Pieces(seed)
    master, start = f.master(), f.passes[0].x
    least = f.minimum(master)
    value = f.model(start)
    decrease = (value - least.value) / 2
    x = LevelSteps(master).step(start, value, decrease, least)
    assert x.min() >= 0 and f.budget @ x <= 4.5 + 1e-8
    assert 0.8 * decrease - 1e-9 <= value - f.model(x) <= decrease + 1e-9

    def distance(point):
        return np.sum(((point - start) / f.frame.units) ** 2)

    on_the_way = start + (least.x - start) * decrease / (value - least.value)
    assert distance(x) < 0.999 * distance(on_the_way)


def solved(search):
    for _ in range(200):
        if search.tighten(1e-8) <= 1e-8:
            return search
        search.step(1e-8)
    pytest.fail("the search did not close its gap")


@pytest.mark.parametrize("seed", range(5))
def test_a_penalty_that_is_not_paid_costs_no_accuracy(seed):
    gentle, steep = Pieces(seed, 1e4), Pieces(seed, 1e6)
    assert solved(steep.search()).passes.upper == pytest.approx(
        gentle.least(gentle.slopes, gentle.heights), abs=2e-3
    )
    assert solved(steep.search()).lower == pytest.approx(
        steep.least(steep.slopes, steep.heights), abs=1e-6
    )


def test_a_bound_above_a_known_cost_is_reported_and_not_clipped():
    f = Pieces(2)
    search = solved(f.search())
    f.heights -= 0.01
    search.passes.at(search.centre.x * (1 - 1e-9))
    with pytest.raises(Stop, match="above a known cost") as stop:
        search.tighten(1e-8)
    assert stop.value.status is Status.STALLED


@pytest.mark.parametrize("failures", [2, 99])
def test_a_master_that_fails_is_rebuilt_before_the_search_gives_up(failures, monkeypatch):
    left, real = iter(range(failures)), master_module._require_solved

    def failing(status):
        if next(left, None) is not None:
            raise MasterFailed(ProgramStatus.FAILED)
        real(status)

    monkeypatch.setattr(master_module, "_require_solved", failing)
    f = Pieces(3)
    if failures == 2:
        assert solved(f.search()).passes.upper == pytest.approx(f.least(f.slopes, f.heights))
    else:
        with pytest.raises(Stop, match="could not solve the master"):
            solved(f.search())


@pytest.mark.parametrize("seed", range(3))
def test_the_interior_point_master_agrees_with_the_simplex(seed, monkeypatch):
    monkeypatch.setattr(Master, "minimum", lambda *_: pytest.fail("fell back to the simplex"))
    f = Pieces(seed)
    f.passes = f.passes[:15]
    master, centre, least = f.master(), f.passes[0].x, f.least_of_cuts()
    found = master.rough_minimum(centre, master.around(centre, 1e3), 1e-5, Clock())
    assert least - 1e-4 <= found.bound <= least + 1e-7
    assert f.model(found.x) == pytest.approx(least, abs=1e-4)


def test_bfgs_learns_a_quadratic():
    rng, curvature = np.random.default_rng(0), Curvature()
    root = rng.normal(size=(N, N))
    truth = root @ root.T + np.eye(N)
    arguments = np.ones(N), np.ones(N), np.ones(N), 1.0
    curvature.matrix(*arguments)
    for move in rng.normal(size=(200, N)):
        curvature.learn(move, truth @ move)
    assert curvature.matrix(*arguments) == pytest.approx(truth, abs=1e-3)
