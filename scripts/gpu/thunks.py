"""What the host does itself, in XLA's dumped list of a GPU program's thunks."""

import re
from pathlib import Path

_DECISIONS = ("kWhile", "kConditional")


def decisions_on_host(sequence: str, metadata: str) -> list[str]:
    """The names of the loops and branches outside all command buffers. The `sequence` shows nesting by indentation."""
    names = {int(id_): name for name, id_ in re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata)}
    found, buffer_depth = [], None
    thunks = re.findall(r"(?m)^( *)(\d+): (k\w+)", sequence)
    if len(re.findall("|".join(_DECISIONS), metadata)) != sum(kind in _DECISIONS for *_, kind in thunks):
        raise ValueError("XLA lists its thunks in a form that this script does not know")
    for indent, id_, kind in thunks:
        if buffer_depth is not None and len(indent) > buffer_depth:
            continue
        buffer_depth = len(indent) if kind == "kCommandBuffer" else None
        if kind in _DECISIONS:
            found.append(names[int(id_)])
    return found


def dumped_in(folder: Path) -> list[str]:
    """For the one program that was compiled with this `xla_dump_to`."""
    (sequence,), (metadata,) = folder.glob("*thunk_sequence_after_thunk_passes.txt"), folder.glob("*thunk_metadata.txt")
    return decisions_on_host(sequence.read_text(encoding="utf-8"), metadata.read_text(encoding="utf-8"))
