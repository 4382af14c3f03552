"""The teaching models, run as scripts and through `pyomo solve`, against their known optima."""

import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import manpower
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy import stats

from tests.models.quadrature import manpower_cost

MODELS = Path(manpower.__file__).parent
MANPOWER_OPTIMA = {0: 95_131.4, 1: 95_437.0, 10: 96_853.1, 30: 98_640.8}
TWO_THIRDS = stats.norm.ppf(2 / 3)
# The optimum and the decision, each with its absolute tolerance.
ANSWERS = {
    "farmer": (108_390, 0.01, {"[wheat]": 170, "[corn]": 80, "[beets]": 250}, 1e-4),
    "power_plant": (
        16_933.15,
        0.01,
        {"[gas]": 4.661, "[coal]": 4.573, "[nuclear]": 4.684, "[hydro]": 5},
        1e-3,
    ),
    "newsvendor": (60 * stats.norm.pdf(TWO_THIRDS) - 200, 0.5, {"order": 100 + 20 * TWO_THIRDS}, 1),
}


@pytest.fixture
def script(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def after(label, text):
    return float(re.search(re.escape(label) + r"\s+(-?[\d,.]+)", text)[1].replace(",", ""))


def pyomo_solve(name, folder):
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", MODELS / f"{name}.py"]
    command += ["--solver=smc_adaptive", "--solver-options=seed=1", "--save-results=results.json"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    results = json.loads((folder / "results.json").read_text())
    assert results["Solver"][0]["Termination condition"] == "optimal"
    decision = {name: entry["Value"] for name, entry in results["Solution"][1]["Variable"].items()}
    return results["Problem"][0]["Expected objective"], decision


@pytest.mark.parametrize("name", ANSWERS)
def test_a_script_prints_the_optimum(name, script):
    optimum, slack, decision, reach = ANSWERS[name]
    text = script(name)
    assert after("Objective", text) == approx(optimum, abs=slack)
    assert {label: after(label, text) for label in decision} == approx(decision, abs=reach)
    assert ("answer is exact" in text) == (name != "newsvendor")


@pytest.mark.parametrize(
    "name", ["farmer", *(pytest.param(n, marks=pytest.mark.thorough) for n in list(ANSWERS)[1:])]
)
def test_the_pyomo_command_finds_the_optimum(name, tmp_path):
    optimum, slack, decision, reach = ANSWERS[name]
    objective, found = pyomo_solve(name, tmp_path)
    assert objective == approx(optimum, abs=slack)
    by_label = {label: x for label in decision for var, x in found.items() if var.endswith(label)}
    assert by_label == approx(decision, abs=reach)


@pytest.mark.parametrize(("eta", "optimum"), MANPOWER_OPTIMA.items())
def test_the_manpower_script_prints_a_best_plan(eta, optimum, script):
    text = script("manpower", "--eta", eta, "--seed", 1)
    staff = [after(f"level {level}:", text) for level in (1, 2, 3)]
    assert manpower_cost(manpower.Data(), eta, staff) == approx(optimum, rel=2e-4)
    assert after("Expected cost:", text) == approx(optimum, rel=2e-4)
    assert after("interval:", text) <= after("Expected cost:", text) <= after(" to", text)


def test_the_manpower_script_keeps_to_its_tolerance(script):
    text = script("manpower", "--tolerance", 2, "--seed", 1)
    assert after(" to", text) - after("interval:", text) <= 2.1 and after("at most", text) <= 2


@pytest.mark.parametrize("arguments", ["--eta=-1", "--eta=nan", "--tolerance=0", "--seed=-1"])
def test_the_manpower_script_refuses_bad_arguments(arguments, script, capsys):
    with pytest.raises(SystemExit):
        script("manpower", arguments)
    assert f"error: {arguments.split('=')[0]} must" in capsys.readouterr().err


def test_the_pyomo_command_finds_a_best_manpower_plan(tmp_path):
    _, found = pyomo_solve("manpower", tmp_path)
    staff = [found[f"first.staff[{level}]"] for level in (1, 2, 3)]
    assert manpower_cost(manpower.Data(), 10, staff) == approx(MANPOWER_OPTIMA[10], rel=2e-4)


def test_manpower_has_the_same_optimum_without_its_first_stage_mix():
    m = manpower.build_model(1)
    m.first.mix.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("smc_adaptive").solve(m, seed=1))
    staff = [x.value for x in m.first.staff.values()]
    assert manpower_cost(manpower.Data(), 1, staff) == approx(MANPOWER_OPTIMA[1], rel=2e-4)
