import importlib

import pytest

PROGRAM = """
%sorting (a: f32[8192]) -> f32[8192] {
  ROOT %s = f32[8192]{0} sort(%a), dimensions={0}, to_apply=%less
}
%test (a: s32[]) -> pred[] {
  ROOT %t = pred[] fusion(%a), kind=kLoop, backend_config={"reification_cost":[{"exec_time_us":1}]}
}
%slab (a: s32[]) -> s32[] {
  %f = f32[8192]{0} fusion(%a), kind=kInput, calls=%sorting
  ROOT %g = (f32[2]{0}, s32[]) fusion(%a), backend_config={"reification_cost":[{"exec_time_us":10}]}
}
%small (a: s32[]) -> s32[] {
  ROOT %w = s32[] while(%a), condition=%test, body=%test, backend_config={"known_trip_count":{"n":"4"}}
}
%large (a: s32[]) -> s32[] {
  ROOT %w = s32[] while(%a), condition=%test, body=%slab
}
%generation (a: s32[]) -> s32[] {
  %b = s32[] bitcast(%a)
  ROOT %c = s32[] conditional(%a, %a, %a), branch_computations={%small, %large}
}
ENTRY %main (a: s32[]) -> s32[] {
  ROOT %w = s32[] while(%a), condition=%test, body=%generation
}
"""


def test_kernels_and_waits_follow_the_loops_and_branches(root, monkeypatch):
    monkeypatch.syspath_prepend(root / "scripts")
    hlo = importlib.import_module("gpu.hlo")
    program = hlo.Program(PROGRAM)
    assert program.depth() == 2
    assert program.generation([hlo.Usage(1, 0), hlo.Usage(0, 0)]) == (5, 2, 5)
    # Three slabs of six sorting passes and a fusion; four tests of their loop, and one of the generations'.
    assert program.generation([hlo.Usage(0, 0), hlo.Usage(1, 3)]) == pytest.approx((26, 6, 35.35), abs=0.01)
