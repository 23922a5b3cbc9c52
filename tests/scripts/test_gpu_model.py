import numpy as np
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
  ROOT %slabs = s32[] while(%a), condition=%test, body=%slab
}
%generation (a: s32[]) -> s32[] {
  %b = s32[] bitcast(%a)
  ROOT %c = s32[] conditional(%a, %a, %a), branch_computations={%small, %large}
}
ENTRY %main (a: s32[]) -> s32[] {
  ROOT %w = s32[] while(%a), condition=%test, body=%generation
}
"""


def test_kernels_and_waits_follow_the_loops_and_branches(script):
    hlo = script("gpu.hlo")
    program = hlo.Program(PROGRAM, ["w", "c", "slabs"])
    assert program.depth() == 2
    assert program.generation([hlo.Usage(1, 0), hlo.Usage(0, 0)]) == (5, 2, 5)
    # Three slabs of six sorting passes and a fusion; four tests of their loop, and one of the generations'.
    assert program.generation([hlo.Usage(0, 0), hlo.Usage(1, 3)]) == pytest.approx((26, 6, 35.35), abs=0.01)
    assert hlo.Program(PROGRAM, ["w"]).generation([hlo.Usage(0, 0), hlo.Usage(1, 3)])[:2] == (26, 1)


THUNKS = """
001: kWhile [source]
condition:
    002: kCustomKernel [source]
  body:
    000: kCommandBuffer [source]
        003: kConditional [source]
          branch_0:
            004: kWhile [source]
condition:
                005: kCustomKernel [source]
    006: kConditional [sink]
"""


def test_the_host_decides_what_no_command_buffer_holds(script):
    kinds = {1: "kWhile", 3: "kConditional", 4: "kWhile", 6: "kConditional"}
    metadata = "".join(f'profile_annotation: "n{i}"\n thunk_id: {i}\n thunk_kind: "{k}"\n' for i, k in kinds.items())
    on_host = script("gpu.thunks").decisions_on_host
    assert on_host(THUNKS, metadata) == ["n1", "n6"]
    with pytest.raises(ValueError, match="does not know"):
        on_host(THUNKS.replace(": k", " = k"), metadata)


def test_the_check_of_a_device_tells_a_match_from_a_difference_and_a_crash(script):
    right = {"mean": np.ones((10, 2)), "nfev": np.ones(10), "tolerance": 1e-3, "ns_per_evaluation": 2}
    off = {"a": right | {"evosax_ns": 6}, "b": right | {"nfev": np.arange(10)}}
    reports = {"reference": dict.fromkeys("ab", right), "graph off": off, "graph on": {"a": right | {"mean": 1.01}}}
    rows = script("check_device").rows_of(reports, ["a", "b"])
    assert [row["verdict"] for row in rows] == ["ok", "DIFFERS", "DIFFERS", "FAILED"]
    assert [row["speed_over_evosax"] for row in rows] == [3, 3, None, None]


@pytest.mark.slow
def test_the_check_of_a_device_runs_on_a_cpu(python, root):
    assert python(root / "scripts" / "check_device.py", "--quick").stdout.count("| ok ") == 2
