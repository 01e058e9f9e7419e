"""The space of a family, and the reduction of its summands onto that space."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from mpi4py.util import pkl5

from cem_dolfinx.family.summands.affine import AffineMatrix, Summand
from cem_dolfinx.kernels.dense import add_block
from cem_dolfinx.offline.basis.basis import Basis
from cem_dolfinx.offline.basis.tiles import Tile, TileElement
from cem_dolfinx.parallel import Floats, Indices, distinct, total
from cem_dolfinx.progress import Progress, silent, tracked

#: A dense block of a matrix: its rows, its columns and its entries.
type Block = tuple[Indices, Indices, Floats]


@dataclass(frozen=True, eq=False)
class FamilySpace:
    """The functions W = [Ψ, correctors, responses], all zero at the Dirichlet nodes.

    Attributes:
        basis: Ψ, the multiscale basis.
        correctors: Correctors of the data, a column for each. A member scales them as it needs.
        responses: A row for each further function: the responses of a run, and those of zones.
    """

    basis: Basis
    correctors: sp.csr_array
    responses: Floats

    @property
    def size(self) -> int:
        """The number of functions."""
        return self.basis.size + self.correctors.shape[1] + len(self.responses)

    def prolong(self, coefficients: Floats) -> Floats:
        """Wc, as a broken function."""
        own, scales, rest = np.split(
            coefficients, np.cumsum([self.basis.size, self.correctors.shape[1]])
        )
        return self.basis.prolong(own) + self.correctors @ scales + rest @ self.responses

    def summed_squares(self, coefficients: Floats) -> Floats:
        """Σ (Wc)² over some rows c, as a broken function. Its cost barely grows with the rows."""
        broken = self.basis.condensed.broken
        spans, squares = dict(broken.subdomains()), np.zeros(broken.size)
        for tile, member in self.basis.members():
            span = spans[member.element.index]
            numbers, functions = self._on_element(tile, member, span)
            # With c = QR on the element's functions, R has the same sums in fewer rows.
            squares[span] = np.sum(
                (functions @ np.linalg.qr(coefficients[:, numbers], "r").T) ** 2, axis=1
            )
        return squares

    def expected_entries(self, table: Indices) -> float:
        """About the entries of all summands of WᵀAW, for the monomials of each element in a row."""
        reached = defaultdict(list)
        for tile, member in self.basis.members():
            for monomial in table[member.element.index].tolist():
                reached[monomial].append(tile.columns)
        reached.pop(-1, None)
        more, entries = self.size - self.basis.size, 0.0
        for columns in reached.values():
            union = len(distinct(columns)) + more
            entries += min(union**2, sum((len(each) + more) ** 2 for each in columns))
        return float(total(self.basis.condensed.broken.comm, entries))

    def reduced(
        self,
        forms: Sequence[AffineMatrix],
        loads: Sequence[AffineMatrix],
        progress: Progress = silent,
    ) -> list[AffineMatrix]:
        """WᵀA(w)W for some block-diagonal matrices, then WᵀF(w) for some broken loads.

        Every rank gets all of them, so that it can solve members by itself.
        """
        broken, matrices = self.basis.condensed.broken, [*forms, *loads]
        spans, sums = (
            dict(broken.subdomains()),
            [defaultdict[int, _BlockSum](_BlockSum) for _ in matrices],
        )
        for tile, member in tracked(list(self.basis.members()), "reduction", progress):
            span = spans[member.element.index]
            work = [
                (index, each, rows)
                for index, matrix in enumerate(matrices)
                for each in matrix.summands
                if (rows := slice(*each.rows.searchsorted([span.start, span.stop]))).stop
                > rows.start
            ]
            if not work:  # probes are zero on most elements
                continue
            numbers, functions = self._on_element(tile, member, span)
            for index, each, rows in work:
                part, tests = each.matrix[rows], functions[each.rows[rows] - span.start]
                if index < len(forms):
                    entries = part.data, part.indices - span.start, part.indptr
                    columns = numbers
                    images = sp.csr_array(entries, (len(tests), len(functions))) @ functions
                else:
                    columns = distinct([part.indices])
                    images = part[:, columns].toarray()
                block = numbers, columns, tests.T @ images
                sums[index][int(each.coefficients[rows.start])].add(block)
        widths = [self.size] * len(forms) + [each.shape[1] for each in loads]
        wide = pkl5.Intracomm(broken.comm)  # for messages beyond 2 GB
        return [
            AffineMatrix((self.size, width), wide.allgather(_stacked(blocks, width)))
            for blocks, width in zip(sums, widths, strict=True)
        ]

    def _on_element(self, tile: Tile, member: TileElement, span: slice) -> tuple[Indices, Floats]:
        """The numbers of the functions that are not zero on an element, and their values there."""
        element, coordinates = member.element, tile.values[member.rows]
        present = coordinates.any(axis=0)
        coordinates = coordinates[:, present]
        fixed = np.zeros((span.stop - element.interface.stop, coordinates.shape[1]))
        own = np.vstack([member.extend(coordinates), coordinates[: len(element.schur)], fixed])
        correctors = self.correctors[span]
        reaching = distinct([correctors.indices])
        responses = np.arange(self.size - len(self.responses), self.size)
        numbers = np.concatenate([tile.columns[present], self.basis.size + reaching, responses])
        return numbers, np.hstack(
            [own, correctors[:, reaching].toarray(), self.responses[:, span].T]
        )


class _BlockSum:
    """A sum of dense blocks. They are merged as soon as that saves much memory."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._waiting = 0

    def add(self, block: Block) -> None:
        """Add a block."""
        self._blocks.append(block)
        self._waiting += block[2].size
        if self._waiting > 2 * self._blocks[0][2].size:
            self._blocks, self._waiting = [self.merged()], 0

    def merged(self) -> Block:
        """The sum, as one block."""
        all_rows, all_columns, _ = zip(*self._blocks, strict=True)
        rows, columns = distinct(all_rows), distinct(all_columns)
        merged = np.zeros((len(rows), len(columns)))
        for own_rows, own_columns, entries in self._blocks:
            add_block(
                merged, rows.searchsorted(own_rows), columns.searchsorted(own_columns), entries
            )
        return rows, columns, merged


def _stacked(sums: dict[int, _BlockSum], width: int) -> Summand:
    """The sums of some coefficients, one below the other. They are freed on the way."""
    nothing = np.zeros(0, np.int32)
    matrices, all_rows, coefficients = [sp.csr_array((0, width))], [nothing], [nothing]
    for coefficient in sorted(sums):
        rows, columns, entries = sums.pop(coefficient).merged()
        part = sp.csr_array(entries)
        indices = columns.astype(np.int32)[part.indices]
        matrices.append(sp.csr_array((part.data, indices, part.indptr), (len(rows), width)))
        all_rows.append(rows.astype(np.int32))
        coefficients.append(np.full(len(rows), coefficient, np.int32))
    stack = sp.vstack(matrices, format="csr")
    return Summand(stack, np.concatenate(all_rows), np.concatenate(coefficients))
