import re
import runpy

import pytest


def example(root, name):
    return runpy.run_path(str(root / "docs" / "examples" / f"{name}.py"))


def test_the_sunspot_fit_finds_the_solar_cycle(root):
    pytest.importorskip("statsmodels")
    assert example(root, "sunspots")["main_period"] == pytest.approx(11, abs=0.1)


def test_the_policy_balances_the_pole(root):
    pytest.importorskip("gymnax")
    assert example(root, "cartpole")["score"] > 280


def test_the_scan_shows_that_damping_costs_global_minima(root):
    solved = example(root, "own_scan")["solved"]
    assert solved[0] < 0.2 < 0.5 < solved[-1]


def test_the_readmes_code_runs(root):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(encoding="utf-8"), re.DOTALL):
        exec(code, names)
    assert names["result"].fun < 1e-6


def test_links_lead_somewhere(root):
    for page in [root / "README.md", *(root / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
