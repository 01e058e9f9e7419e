"""A few fields from which the part of every monomial on every element can be read."""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.broken_space import BrokenSpace
from cem_dolfinx.family.members.placement import Multiplier
from cem_dolfinx.parallel import Floats, Indices, distinct


class Slots:
    """The functions ξ_q of a multiplier, summed into few fields: slot j has each element's j-th.

    Broken matrices and loads are kept element by element. So one assembly with the field of a slot
    gives the parts of as many monomials as there are elements, and 4 do for any grid of pilots
    whose lines are those of the elements.

    Args:
        broken: The broken space, whose subdomains are the elements.
        multiplier: The multiplier.

    Attributes:
        multiplier: The multiplier.
        table: For each element (a row) and slot, its monomial; -1 if it has none left.
    """

    def __init__(self, broken: BrokenSpace, multiplier: Multiplier) -> None:
        self._broken, self.multiplier = broken, multiplier
        functions = multiplier.functions
        count, lengths = functions.shape[1], np.diff(functions.indptr)
        own = broken.labels.astype(np.int64).repeat(lengths) * count + functions.indices
        pairs = distinct(broken.comm.allgather(distinct([own])))
        elements, monomials = np.divmod(pairs, count)
        slots = np.arange(len(pairs)) - np.searchsorted(elements, elements)
        self.table = np.full((broken.count, slots.max() + 1), -1)
        self.table[elements, slots] = monomials
        entries = functions.data, slots[np.searchsorted(pairs, own)], functions.indptr
        self._fields = sp.csr_array(entries, (functions.shape[0], len(self))).tocsc()

    def __len__(self) -> int:
        return self.table.shape[1]

    def field(self, slot: int) -> Floats:
        """The field of a slot on the owned cells. The fields of all slots sum to 1."""
        return self._fields[:, [slot]].toarray()[:, 0]

    def monomials(self, slot: int) -> Indices:
        """For each row of a broken array, the monomial that its element has in a slot, or 0."""
        broken = self._broken
        own = self.table[broken.owned, slot].clip(min=0)
        return own.repeat(broken.bounds[:, 3] - broken.bounds[:, 0])

    def roughness(self, values: Floats) -> float:
        """The root mean square, over the elements, of the range of ln w_q within each."""
        logarithms = (self.multiplier.powers @ np.log(values))[self.table]
        logarithms = np.where(self.table < 0, logarithms[:, :1], logarithms)
        return float(np.sqrt(np.mean(np.ptp(logarithms, axis=1) ** 2)))
