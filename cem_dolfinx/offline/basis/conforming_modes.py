"""Stable localisation: each basis function is a conforming mode plus element correctors.

Cut off at the rims of their patches, the paper's functions no longer add up to something flat, and
that costs √contrast / H times their decay. Here ψ_j = v_j + Σ_K x_Kj, where v_j is the mode φ_j
made conforming, and x_Kj solves on the patch of the element K

    B(x, v) = s_K(φ_j, πv) − B_K(v_j, v).

Only the x_Kj are cut off. The v_j combine to something flat wherever u is flat, so what is cut off
is as small as the gradient of u. On patches that cover the domain, ψ_j is that of (4).
"""

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.offline.modes.auxiliary_space import AuxiliarySpace
from cem_dolfinx.offline.modes.element_modes import Modes
from cem_dolfinx.offline.patches.patch_solver import Columns
from cem_dolfinx.parallel import Floats, Indices, Mask, deliver, distinct


def conforming_modes(
    auxiliary: AuxiliarySpace, diagonal: Floats, first: Indices, chosen: Mask
) -> dict[int, Columns]:
    """For this rank's ``chosen`` elements, the conforming modes v_j on the element's interface.

    These are the v_j of the element and of its neighbours. At a node that elements share, v_j is
    φ_j times its element's share of the ``diagonal`` of the broken diffusion matrix. So a channel
    is not pulled down by the weak side of an interface. ``first`` is the column of every element's
    first mode.
    """
    broken, partition = auxiliary.broken, auxiliary.partition
    shares = broken.proportions(diagonal)
    spans = dict(zip(broken.owned.tolist(), broken.bounds.tolist(), strict=True))
    parcels: dict[int, list[tuple[Indices, Columns]]] = {}
    for index in broken.owned[(partition.neighbours @ chosen)[broken.owned]].tolist():
        start, middle, stop, _ = spans[index]
        modes = _completed(auxiliary.modes[index])
        trace = shares[middle:stop, None] * modes[middle - start : stop - start]
        own = Columns(first[index] + np.arange(modes.shape[1]), trace)
        for rank in set(partition.owners[partition.around(index)].tolist()):
            parcels.setdefault(rank, []).append((broken.numbers[middle:stop], own))
    traces = [trace for parcel in deliver(broken.comm, parcels) for trace in parcel]
    if not traces:
        return {}

    nodes, matrix = _assembled(traces, int(auxiliary.counts.sum()))
    conforming = {}
    for index in broken.owned[chosen[broken.owned]].tolist():
        _, middle, stop, _ = spans[index]
        rows = matrix[np.searchsorted(nodes, broken.numbers[middle:stop])]
        columns = distinct([rows.indices])
        places = np.repeat(np.arange(stop - middle), np.diff(rows.indptr))
        values = np.zeros((stop - middle, len(columns)))
        values[places, np.searchsorted(columns, rows.indices)] = rows.data
        conforming[index] = Columns(columns, values)
    return conforming


def _completed(modes: Modes) -> Floats:
    """The modes Φ with the least change that gives Φ Pᵀ1 = 1, so that they span the constant.

    With a Robin term the constant is not among the modes. Any v_j give the same global basis, and
    with these a constant is solved exactly, so that the level of u does not matter.
    """
    constant = modes.loads.sum(axis=0)  # Pᵀ1
    missing = 1 - modes.vectors @ constant
    return modes.vectors + np.outer(missing, constant / (constant @ constant))


def _assembled(traces: list[tuple[Indices, Columns]], size: int) -> tuple[Indices, sp.csr_array]:
    """The nodes of some traces, and a matrix with a row for each and a column for each mode."""
    nodes = distinct(numbers for numbers, _ in traces)
    rows = np.concatenate([np.repeat(numbers, len(own.numbers)) for numbers, own in traces])
    columns = np.concatenate([np.tile(own.numbers, len(numbers)) for numbers, own in traces])
    values = np.concatenate([own.values.ravel() for _, own in traces])
    entries = values, (np.searchsorted(nodes, rows), columns)
    return nodes, sp.csr_array(entries, (len(nodes), size))
