"""Ending a series in ADIOS2's format BP4 at some time, for which DOLFINx has no means.

The layout is that which ADIOS2 documents in ``toolkit/format/bp/bp4``. The file ``md.idx`` has a
header and then a record for each finished step, which points to the step's metadata in ``md.0``.
"""

import os
import re
import shutil
import struct
from pathlib import Path

#: The bytes of the index's header, and the place in it of the flag that a writer is still at work.
#: While that is set, readers wait for more steps.
_HEADER, _ACTIVE = 64, 38
#: Of a record of the index: where the step's variables start in ``md.0``, and where the step ends.
_RECORD = struct.Struct("=24xQ8xQ16x")
#: The metadata of the variable ``step``, a double in which DOLFINx stores the time, up to its
#: minimum or value: the name, the type, three counts, and the numbers of the step and of the file.
_TIME = re.compile(rb"\x04\x00step..\x06.{13}\x08.{4}\x07.{4}(?:\x04\x00{3})?\x00(.{8})", re.DOTALL)


def cut(path: Path, end: float) -> None:
    """Drop the steps after a time, and mark the series as closed. Remove it if none are left."""
    index, metadata = ((path / name).read_bytes() for name in ("md.idx", "md.0"))
    count = size = 0
    for place in range(_HEADER, len(index) - _RECORD.size + 1, _RECORD.size):
        start, stop = _RECORD.unpack_from(index, place)
        if (time := _TIME.search(metadata, start, stop)) is None:
            raise ValueError(f"its step {count} has no time")
        if struct.unpack("d", time[1])[0] > end:
            break
        count, size = count + 1, stop
    if not count:
        shutil.rmtree(path)
        return
    with (path / "md.idx").open("r+b") as stream:
        stream.truncate(_HEADER + count * _RECORD.size)
        stream.seek(_ACTIVE)
        stream.write(b"\0")
    os.truncate(path / "md.0", size)
