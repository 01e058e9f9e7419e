"""The data of a family: shapes with weights in time, whose loads are linear in the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cem_dolfinx.discrete.discrete_problem import DiscreteProblem
from cem_dolfinx.discrete.loads.lifting import nodal_values
from cem_dolfinx.discrete.loads.separated_load import SeparatedLoad
from cem_dolfinx.discrete.loads.shapes import Shapes
from cem_dolfinx.errors import InputError
from cem_dolfinx.family.members.problems import Members
from cem_dolfinx.family.summands.affine import AffineMatrix, Coefficients, Summand
from cem_dolfinx.family.summands.slots import Slots
from cem_dolfinx.fields.scalar import Cellwise, Multiplied
from cem_dolfinx.online.stepping.loads_in_time import MOST_FOUND, windows
from cem_dolfinx.parallel import Floats, Indices, total
from cem_dolfinx.problem.problem import Load


class NotAffine(InputError):
    """The members' equations are not linear in the multipliers, or their data is no few shapes."""

    def __init__(self, cause: str) -> None:
        super().__init__(f'{cause}, so one space cannot serve the family. Use method = "fine".')


@dataclass(frozen=True, eq=False)
class FamilyLoads:
    """The data of all members: u = lifting · s(t) + …, with the load F(w) s(t).

    The first shapes are those of the boundary conditions, the fixed exchanges and, in a run, the
    initial value. Only they have a lifting. The source, each well and each other exchange follow.

    Attributes:
        lifted: The first shapes, which no multiplier changes.
        loads: F(w), the broken load of each shape.
        inlets: For each shape, the `Problem.inlet` of the well or exchange that it is of, or -1.
        weights: s(t): a row for each shape, with a column for time 0 and one for each stage.
    """

    lifted: Shapes
    loads: AffineMatrix
    inlets: Indices
    weights: Floats

    def widened(self, columns: Floats) -> sp.csr_array:
        """Some broken vectors of the `lifted` shapes, with empty columns for the other shapes."""
        matrix = sp.csr_array(columns)
        matrix.resize(self.loads.shape)
        return matrix


def family_loads(
    members: Members, discrete: DiscreteProblem, coefficients: Coefficients
) -> FamilyLoads:
    """Read the data of a family, and append the coefficients that its loads need."""
    load, time, size = members.base.load, members.base.time, discrete.broken.size
    discrete = replace(discrete, anchored=np.zeros(size, bool))  # a part of a load need not balance
    held = {each.name: (load.levels or {})[each.name] for each in members.base.fixed_exchanges}
    level = None  # an exchange alone may set the level of u, which the space must not have to hold
    if members.base.exchanges and not time:
        level = float(SeparatedLoad(discrete, load).shapes().level[0])
    fixed = SeparatedLoad(discrete, Load(values=load.values, levels=held), time, level=level)
    lifted, weights = _sampled(fixed, members)
    if time:  # the initial value is one more lifting, which has a weight at time 0 alone
        rest = nodal_values(discrete, time.initial, 0.0) - lifted.lifting @ weights[:, 0]
        nothing = lifted.combine(np.zeros((lifted.count, 1)))
        lifted = Shapes.stack([lifted, replace(nothing, lifting=rest[:, None])])
        weights = np.vstack([weights, np.eye(1, weights.shape[1])])
    groups = [_Group([Summand.of(lifted.influx, 0)], -1, weights)]
    groups += _driven(members, discrete, coefficients)
    starts = np.cumsum([0, *(len(group.weights) for group in groups)]).tolist()
    summands = [
        each.shifted(start, starts[-1])
        for group, start in zip(groups, starts, strict=False)
        for each in group.summands
    ]
    return FamilyLoads(
        lifted,
        AffineMatrix((size, starts[-1]), summands),
        np.repeat([group.inlet for group in groups], np.diff(starts)),
        np.vstack([group.weights for group in groups]),
    )


@dataclass(frozen=True, eq=False)
class _Group:
    """The shapes of the conditions, the source, a well or an exchange, as in `FamilyLoads`."""

    summands: list[Summand]
    inlet: int
    weights: Floats


def _driven(
    members: Members, discrete: DiscreteProblem, coefficients: Coefficients
) -> Iterator[_Group]:
    """The shapes of the source, of each well, and of each exchange that has a conductance."""
    base, broken = members.base, discrete.broken
    levels = {n: x for n, x in (base.load.levels or {}).items() if not base.exchanges[n].is_fixed}
    for name, value in [(None, base.load.source), *{**(base.load.wells or {}), **levels}.items()]:

        def read(value: object, name: str | None = name) -> SeparatedLoad:
            given: Any = {"levels" if name in levels else "wells": {name: value}}
            load = Load(source=value) if name is None else Load(**given)
            return SeparatedLoad(discrete, load, base.time, level=0.0)

        if not (data := read(value)).terms:
            continue
        shapes, weights = _sampled(data, members)
        used = total(broken.comm, np.count_nonzero(shapes.source, axis=0)) > 0
        thing = "source" if name is None else name
        multiplier, divisor = members.multiplier(thing), None
        if name in base.wells and base.wells[thing].is_screen and members.of("diffusion"):
            # The share of a cell goes with its diffusion, and the shares sum to 1.
            multiplier = members.multiplier(thing, "diffusion")
            rock = members.multiplier("diffusion")
            shares = base.wells[thing].fed.spread(base.domain.owned_cells)
            divisor = rock.powers, total(broken.comm, shares @ rock.functions)
        start = coefficients.add(multiplier.powers, divisor)
        summands = [Summand.of(shapes.source[:, used], start)]
        if multiplier.powers.shape[0] > 1:
            if data.loose:
                raise NotAffine(
                    f"{data.loose[0].field.name}: has pilots or zones, but is no sum of shapes "
                    "times weights in time, as a Separable is"
                )
            slots, summands = Slots(broken, multiplier), []
            for slot in range(len(slots)):
                part = read(Multiplied(value, Cellwise(base.grid, thing, slots.field(slot))))
                columns = part.shapes().source[:, used]
                summands.append(Summand.of(columns, start + slots.monomials(slot)))
        yield _Group(summands, -1 if name is None else base.inlet(name), weights[used])


def _sampled(data: SeparatedLoad, members: Members) -> tuple[Shapes, Floats]:
    """The shapes of some data, and their weights at time 0 and at each stage, or the steady one."""
    if (time := members.base.time) is None:
        return data.shapes(), data.weights(np.zeros(2))
    columns: list[Floats] = []
    for shapes, weights in windows(data, time.stage_times(), time.tableau.stages):
        if data.loose and shapes.count > MOST_FOUND:
            raise NotAffine(f"{data.loose[0].field.name}: takes over {MOST_FOUND} shapes in time")
        columns.append(weights)
    return shapes, np.hstack([np.pad(w, [(0, shapes.count - len(w)), (0, 0)]) for w in columns])
