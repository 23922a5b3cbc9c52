import re

ROOMS = ["cli", "plot", "optuna", "scipy_adapter", "paper", "functions", "driver", "batch", "generation", "policy"]
ROOMS += ["core", "state", "space", "kernels", "checks"]


def imports(root):
    for file in (root / "psajax").rglob("*.py"):
        room = file.relative_to(root / "psajax").parts[0].removesuffix(".py")
        if room in ROOMS:
            for found in re.findall(r"(?m)^ *from psajax(?:\.| import )(\w+)", file.read_text(encoding="utf-8")):
                yield file, room, found


def test_imports_run_one_way(root):
    assert [(file, used) for file, room, used in imports(root) if ROOMS.index(used) < ROOMS.index(room)] == []


def test_the_equations_hold_no_hint_to_the_compiler(root):
    assert not [file for file in (root / "psajax" / "core").glob("*.py") if "hints" in file.read_text(encoding="utf-8")]
