"""Adding a dense block into chosen rows and columns of a dense matrix, fast."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from cem_dolfinx.parallel import Floats, Indices

#: Adding one slice costs about as much as adding so many entries by their indices.
SLICE_COST = 400


class Places:
    """Where the rows or the columns of a block go. Those with a negative place are left out."""

    def __init__(self, places: Indices) -> None:
        self.sources = np.flatnonzero(places >= 0)
        self.targets = places[self.sources]

    @cached_property
    def runs(self) -> list[tuple[slice, slice]]:
        """The runs of consecutive places: where each goes, and where it comes from."""
        breaks = np.flatnonzero((np.diff(self.targets) != 1) | (np.diff(self.sources) != 1)) + 1
        starts = np.append(0, breaks)
        spans = pairwise([*starts.tolist(), len(self.sources)])
        firsts = zip(self.targets[starts].tolist(), self.sources[starts].tolist(), strict=True)
        return [
            (slice(target, target + b - a), slice(source, source + b - a))
            for (a, b), (target, source) in zip(spans, firsts, strict=True)
        ]


def add_block(matrix: Floats, rows: Places, columns: Places, block: Floats) -> None:
    """Add a block to a C-contiguous matrix, in place."""
    entries = len(rows.sources) * len(columns.sources)
    if entries > 8 * SLICE_COST and entries > SLICE_COST * len(rows.runs) * len(columns.runs):
        for target_rows, source_rows in rows.runs:
            target, source = matrix[target_rows], block[source_rows]
            for target_columns, source_columns in columns.runs:
                view = target[:, target_columns]
                view += source[:, source_columns]
    elif entries:
        if entries < block.size:
            block = block[rows.sources].take(columns.sources, axis=1)
        places = rows.targets[:, None] * matrix.shape[1] + columns.targets
        np.add.at(matrix.ravel(), places.ravel(), block.ravel())
