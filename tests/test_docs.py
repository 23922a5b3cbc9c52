import itertools
import re
import runpy

import numpy as np
import pytest


def example(root, name):
    return runpy.run_path(str(root / "docs" / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_the_sunspot_fit_finds_the_solar_cycle(root):
    pytest.importorskip("statsmodels")
    fit = example(root, "sunspots")
    years, counts = fit["years"], fit["counts"]

    def error(periods):
        angle = 2 * np.pi * years[:, None] / periods
        design = np.column_stack([np.ones(len(years)), np.sin(angle), np.cos(angle)])
        return np.mean((design @ np.linalg.lstsq(design, counts)[0] - counts) ** 2)

    # Given the periods the fit is linear, so a fine grid over them bounds the global minimum.
    periods = 1 / np.linspace(1 / 20, 1 / 8, 150)
    assert fit["result"].fun <= min(error(np.array(pair)) for pair in itertools.combinations(periods, 2))
    assert 10.5 < fit["main_period"] < 11.5


@pytest.mark.slow
def test_the_predators_fit_is_global_and_its_errors_agree_with_the_bootstrap(root, python, tmp_path):
    pytest.importorskip("diffrax")
    printed = python(root / "docs" / "examples" / "lynx_and_hares.py").stdout
    births, error, spread = map(float, re.search(r"births: (\S+) ± (\S+); bootstrap ± (\S+)", printed).groups())
    assert births == pytest.approx(0.54, abs=0.005)
    assert spread == pytest.approx(error, rel=0.35)
    assert (tmp_path / "lynx_and_hares.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_policy_swings_the_pendulum_up(root):
    pytest.importorskip("gymnax")
    assert np.median(example(root, "pendulum")["scores"]) > -300


@pytest.mark.slow
def test_the_scan_shows_that_damping_costs_global_minima(root):
    solved = example(root, "own_scan")["solved"]
    assert solved[0] < 0.2 < 0.5 < solved[-1]


@pytest.mark.slow
def test_the_controller_reaches_each_set_point(root):
    assert example(root, "mpc")["misses"].max() < 0.05


@pytest.mark.slow
def test_the_own_rule_is_compared_in_thirty_lines(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wins = example(root, "own_rule")["comparison"].wins
    assert wins["mine"] > wins["paper"]
    assert (tmp_path / "own_rule.png").stat().st_size > 10_000
    assert len((root / "docs" / "examples" / "own_rule.py").read_text(encoding="utf-8").splitlines()) <= 30


@pytest.mark.slow
def test_the_beams_are_feasible_and_as_cheap_as_the_best_known(root):
    beams = example(root, "welded_beam")
    result = beams["result"]
    assert result.feasible.all()
    assert (np.diff(result.fun) > 0).all()
    assert result.fun[beams["loads"] == 6000] == pytest.approx(1.724852, abs=1e-4)


@pytest.mark.slow
def test_the_tuned_machine_is_small_and_accurate(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    best = example(root, "tune_svm")["study"].best_trial
    assert best.constraints["support vectors"] <= 0
    assert best.value > 0.965


@pytest.mark.slow
def test_the_readmes_code_prints_what_it_says(root, capsys):
    code = "".join(re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(encoding="utf-8"), re.DOTALL))
    exec(code, names := {})
    message, shares = re.findall(r"(?m)^print.*  # (.*)", code)
    assert capsys.readouterr().out.splitlines()[0] == message
    shares = list(map(float, re.findall(r"[\d.]+", shares)))
    np.testing.assert_allclose(names["table"].success.mean(axis=1), shares, atol=0.04)
    assert names["result"].fun < 1e-6
    assert len(np.unique(names["states"].popsize)) > 10


def test_links_lead_somewhere(root):
    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
