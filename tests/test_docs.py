"""The examples and the code on the pages run, and the links, paths and names in the manual exist."""

import itertools
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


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
def test_the_dimming_is_learnt_through_the_fits_of_the_light_curves(root):
    assert float(example(root, "light_curves")["dimming"]) == pytest.approx(0.4, abs=0.06)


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


def code_of(page):
    """Return the page's Python blocks as one program, with blank lines for the prose so that line numbers agree."""
    text, program = page.read_text(encoding="utf-8"), ""
    for block in re.finditer(r"(?ms)^(<!-- not run[^\n]*\n)?```python\n(.*?)^```", text):
        if not block[1]:
            program += "\n" * (text.count("\n", 0, block.start(2)) - program.count("\n")) + block[2]
    return program


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.stem)
def test_a_pages_code_prints_what_it_says(page, tmp_path, monkeypatch):
    """A comment after `print` is its exact output or, after the word "about", the numbers in that output."""
    monkeypatch.chdir(tmp_path)
    program, printed = code_of(page), {}

    def record(*values):
        printed[sys._getframe(1).f_lineno] = " ".join(map(str, values))

    exec(compile(program, str(page), "exec"), {"print": record})
    lines = enumerate(program.splitlines(), start=1)
    claims = {number: found[1] for number, line in lines if (found := re.fullmatch(r"print\(.*\)  # (.*)", line))}
    assert claims
    for number, claim in claims.items():
        if claim.startswith("about "):
            seen, said = ([float(each) for each in re.findall(NUMBER, text)] for text in (printed[number], claim))
            assert seen == pytest.approx(said, abs=0.06), f"line {number}"
        else:
            assert printed[number] == claim, f"line {number}"


def prose_of(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors_of(page):
    """Return the anchors that GitHub gives to the page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose_of(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_and_anchors_lead_somewhere():
    """Sphinx checks the site, but not the README, nor the pages as GitHub shows them."""
    broken = []
    for page in [*PAGES, *(ROOT / "docs" / "benchmarks").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose_of(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors_of(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_paths_that_the_pages_name_exist():
    missing = [
        f"{page.name}: {path}"
        for page in PAGES
        for path in re.findall(r"(?<![\w/.~])\w+/[\w/]*\w\.(?:py|json)\b", page.read_text(encoding="utf-8"))
        if not any((folder / path).exists() for folder in (ROOT, ROOT / "psajax", ROOT / "docs"))
    ]
    assert not missing


def test_the_names_on_the_contributors_page_are_in_the_code():
    code = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "psajax").rglob("*.py"))
    names = re.findall(r"`([A-Za-z_]\w+)`", prose_of(ROOT / "docs" / "contributing.md"))
    assert set(names) - set(re.findall(r"\w+", code)) <= {"XLA_FLAGS"}


def test_the_reference_lists_every_public_name():
    import psajax

    listed = re.findall(r"\.\. auto\w+:: ([\w.]+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    public = [f"{module.__name__}.{name}" for module in (psajax, psajax.bench, psajax.plot) for name in module.__all__]
    assert not set(public) - set(listed)


def test_every_example_is_on_the_page_of_examples():
    shown = re.findall(r"literalinclude\} examples/(\S+)", (ROOT / "docs" / "examples.md").read_text(encoding="utf-8"))
    assert sorted(shown) == sorted(file.name for file in (ROOT / "docs" / "examples").glob("*.py"))
