import pytest

import psajax


@pytest.fixture
def part(script):
    return lambda name: script(f"studies.corrections.{name}")


def test_the_bounded_candidate_corrects_only_below_its_edge_and_is_no_ratchet(part):
    def factor(size, next_size):
        fields = dict.fromkeys(psajax.Step._fields, 1.0) | {"size": size, "next_size": next_size}
        return float(part("candidates").while_small(psajax.Step(**fields | {"ratio": next_size / size}), 2))

    # At n = 1 the edge is 8.
    changes = [(2, 4), (4, 32), (32, 4), (32, 64), (4, 4)]
    assert [factor(*change) for change in changes] == pytest.approx([2, 2, 0.5, 1, 1], rel=1e-5)


def test_a_steady_rule_is_chosen_over_a_faster_one(part):
    rows = [("blows up", 0.3, 5), ("collapses", 0.2, 0.1), ("steady", 0.1, 2), ("slow", 0, 1)]
    assert part("contest").choice([dict(zip(("rule", "gain", "spread"), row, strict=True)) for row in rows]) == "steady"


@pytest.mark.slow
def test_on_a_noisy_plateau_the_original_blows_up_and_the_reformulated_collapses(part, tmp_path):
    plateau = part("plateau")
    rows = plateau.measure({name: name for name in ("original", "none", "reformulated")}, 20, [0.0, 1.0], 9)
    original, none, reformulated = (row["spread"] for row in rows if row["noise"])
    assert original > 3 > none > 1 / 3 > reformulated
    assert max(row["value"] for row in rows if not row["noise"]) < 1e-6
    plateau.chart(rows).savefig(tmp_path / "plateau.png")


@pytest.mark.slow
def test_the_summary_of_the_kappa_study_is_relative_to_the_original(part, monkeypatch, tmp_path, python, root):
    pytest.importorskip("bbobax")
    structure = part("structure")
    monkeypatch.setattr(structure, "GROUPS", {"weak": [21], "adequate": [15]})
    python(root / "scripts" / "sweep_kappa.py", *structure.flags(tmp_path, 2, 20, 100))
    rows = structure.summary(tmp_path, 2)
    assert len(rows) == 2 * 14
    for row in (row for row in rows if row["correction"] == "original"):
        assert (row["error_standard"], row["error_printed"], row["ahead"], row["behind"]) == (1, 1, 0, 0)
    errors = {(row["kappa"], row["significance"]): row["error_standard"] for row in rows if row["group"] == "weak"}
    assert errors[1, 1] == errors[1, 24]  # undamped, so L is moot
    assert errors[0.2, 1] != errors[0.2, 24] != errors[1, 24]
    structure.chart(rows).savefig(tmp_path / "weak.png")
