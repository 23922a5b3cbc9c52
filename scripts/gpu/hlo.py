"""Kernels, waits and estimated time in the text of a program compiled for a GPU."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

LAUNCH_US, WAIT_US = 3.0, 15.0  # assumed
_BYTES_PER_US = 3.35e6  # an H100's memory
_SORTED_IN_ONE_KERNEL = 11  # log2 of the elements; each further merge of a bitonic sort is a pass over memory
_KERNELS = ("fusion", "custom-call", "copy", "sort")


class Cost(NamedTuple):
    kernels: float = 0
    waits: float = 0
    busy_us: float = 0

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(*(a + times * b for a, b in zip(self, other, strict=True)))

    @property
    def microseconds(self) -> float:
        return self.busy_us + LAUNCH_US * self.kernels + WAIT_US * self.waits


class Usage(NamedTuple):
    """Of one branch of the program's switch, on average over the generations."""

    taken: float
    trips: float  # of the loop inside it


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    details: str

    def called(self, role: str) -> list[str]:
        found = re.search(role + r"=(\{[^}]*\}|%[\w.\-]+)", self.details)
        return re.findall(r"%([\w.\-]+)", found[1]) if found else []

    @property
    def known_trips(self) -> int | None:
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.details)
        return int(found[1]) if found else None

    @property
    def arrays(self) -> list[tuple[int, list[int]]]:
        """The bytes of an element, and the shape, of each result."""
        found = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", self.shape)
        return [(int(bits or 8) // 8, [int(size) for size in sizes.split(",") if size]) for bits, sizes in found]


class Program:
    def __init__(self, text: str, on_host: Collection[str]) -> None:
        """`on_host` names the loops and branches that no command buffer holds."""
        self.on_host = on_host
        self._computations: dict[str, list[Instruction]] = {}
        for is_entry, name, body in re.findall(r"(?ms)^(ENTRY )?%([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text):
            lines = re.findall(r"(?m)^\s+(?:ROOT )?%([\w.\-]+) = (\(.*?\)|\S+) ([a-z\-]+)\((.*)$", body)
            self._computations[name] = [Instruction(*line) for line in lines]
            if is_entry:
                self._entry = name

    def generation(self, usage: Sequence[Usage] = ()) -> Cost:
        """One trip of the loop over generations, which is the outermost loop with the most kernels.

        Any other choice than the switch takes its dearest branch, but without `usage` none that loops over slabs.
        """
        loops = [each for each in self._computations[self._entry] if each.operation == "while"]
        return max(self._trip(loop, usage) for loop in loops)

    def depth(self, name: str | None = None) -> int:
        """How deeply the loops nest whose length depends on data."""
        return max(
            (
                (each.operation == "while" and each.known_trips is None) + self.depth(inner)
                for each in self._computations[name or self._entry]
                for inner in self._inner(each)
            ),
            default=0,
        )

    def _inner(self, instruction: Instruction) -> Iterator[str]:
        for role in ("body", "branch_computations", "true_computation", "false_computation"):
            yield from instruction.called(role)
        yield from instruction.called("to_apply") if instruction.operation == "call" else ()

    def _test(self, loop: Instruction) -> Cost:
        """The host counts the trips of a loop of known length itself."""
        if loop.known_trips is not None:
            return Cost()
        return self._cost(loop.called("condition")[0]).plus(self._wait(loop))

    def _wait(self, decision: Instruction) -> Cost:
        return Cost(waits=decision.name in self.on_host)

    def _trip(self, loop: Instruction, usage: Sequence[Usage] = ()) -> Cost:
        return self._cost(loop.called("body")[0], usage).plus(self._test(loop))

    def _cost(self, name: str, usage: Sequence[Usage] = (), trips: float | None = None) -> Cost:
        total = Cost()
        for each in self._computations[name]:
            if each.operation == "while" and each.known_trips is not None:
                total = total.plus(self._trip(each), each.known_trips)
            elif each.operation == "while":
                if trips is None:
                    raise ValueError(f"{name} has a loop whose trips were not counted")
                total = total.plus(self._trip(each), trips).plus(self._test(each))
            elif each.operation == "conditional" and len(list(self._inner(each))) != len(usage):
                taken = [branch for branch in self._inner(each) if usage or not self.depth(branch)]
                total = total.plus(self._wait(each)).plus(max(self._cost(branch, usage) for branch in taken))
            elif each.operation == "conditional":
                total = total.plus(self._wait(each))
                for branch, use in zip(self._inner(each), usage, strict=True):
                    total = total.plus(self._cost(branch, trips=use.trips / (use.taken or 1)), use.taken)
            elif each.operation == "call":
                total = total.plus(self._cost(each.called("to_apply")[0], usage, trips))
            elif each.operation in _KERNELS:
                total = total.plus(self._kernel(each))
        return total

    def _kernel(self, instruction: Instruction) -> Cost:
        """XLA estimates only its fusions. The others are charged for reading and writing their results once a pass."""
        one_pass = 2 * sum(size * math.prod(shape) for size, shape in instruction.arrays) / _BYTES_PER_US
        fused = [each for name in instruction.called("calls") for each in self._computations[name]]
        for each in (instruction, *fused):
            if each.operation == "sort":
                axis = int(re.findall(r"dimensions=\{(\d+)", each.details)[0])
                merges = max(math.ceil(math.log2(each.arrays[0][1][axis])) - _SORTED_IN_ONE_KERNEL, 0)
                passes = 1 + merges * (merges + 3) // 2
                return Cost(passes, 0, passes * one_pass)
        estimate = re.search(r'"exec_time_us":([\d.e+\-]+)', instruction.details)
        return Cost(1, 0, float(estimate[1]) if estimate else one_pass)
