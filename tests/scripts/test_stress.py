import runpy
from pathlib import Path

import pytest

STRESS = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "studies" / "stress.py"))
LARGEST = {"dim": 100, "runs": 64, "method": "cma", "factorization": "cholesky", "dtype": "float32", "history": True}


@pytest.mark.parametrize(
    "case", [LARGEST, *STRESS["cases"](5, seed=1)], ids=lambda case: " ".join(map(str, case.values()))
)
@pytest.mark.slow
def test_a_sample_of_all_settings_ends_with_a_sound_result(case):
    assert STRESS["faults"](**case) == []
