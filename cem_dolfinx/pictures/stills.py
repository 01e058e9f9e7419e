"""The pictures of a space and of a solution. Each gathers its fields and names its panels."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from cem_dolfinx.errors import InputError
from cem_dolfinx.online.outputs.solution import Solution
from cem_dolfinx.parallel import Floats
from cem_dolfinx.pictures.flows import breakthrough, head_panel, well_marks
from cem_dolfinx.pictures.gathered import Gathered, gather, gather_values
from cem_dolfinx.pictures.labels import UNNAMED, Labels
from cem_dolfinx.pictures.output import PathName, write_png
from cem_dolfinx.pictures.panel import Chart, Outline, Panel
from cem_dolfinx.spaces.fine import FineSpace
from cem_dolfinx.spaces.multiscale import MultiscaleSpace

#: An eigenvalue up to this share of the element's largest, or of 1, is rounding and is shown as 0.
_ROUNDING = 1e-10
#: From this contrast on, κ gets a logarithmic scale, on which its low values stay apart.
_HIGH_CONTRAST = 50
_CORRECTORS = {
    "dirichlet": r"Dirichlet corrector $\mathcal{D}^m \tilde{g}$",
    "neumann": r"Neumann corrector $\mathcal{N}^m q$",
    "source": "Source corrector",
}


def medium(path: PathName, space: MultiscaleSpace | FineSpace, element: int | None = None) -> None:
    """Draw κ with the outlines of the coarse elements, and with one element and its patch."""
    panel = _medium(space)
    if element is not None:
        marks = _Marks(space, element)
        title = rf"Medium $\kappa$, element {element} and its patch"
        outlines = [*panel.outlines, marks.patch_outline, marks.element_outline]
        panel = replace(panel, title=title, outlines=outlines, through=marks.centre)
    write_png(space.problem.comm, path, lambda: [panel])


def eigenfunctions(path: PathName, space: MultiscaleSpace, element: int) -> None:
    """Draw κ on a coarse element, and each mode φ that it keeps, with its eigenvalue."""
    cells, kappa = _Marks(space, element).cells, gather(space.medium)
    modes = [(value, gather(phi).on(cells)) for value, phi in space.eigenfunctions(element)]
    rounding = _ROUNDING * max(1, *(abs(value) for value, _ in modes))

    def panels() -> list[Panel]:
        shown = [_kappa_panel(rf"$\kappa$ on element {element}", kappa.on(cells))]
        for mode, (value, phi) in enumerate(modes):
            eigenvalue = value if abs(value) > rounding else 0
            shown.append(_signed(rf"$\varphi_{{{mode}}}$,  $\lambda$ = {eigenvalue:.3g}", phi))
        return shown

    write_png(space.problem.comm, path, panels)


def basis_function(path: PathName, space: MultiscaleSpace, element: int, mode: int = 0) -> None:
    """Draw the basis function ψ of a mode of an element, and its decay on a logarithmic scale."""
    marks = _Marks(space, element)
    whole = gather(space.basis_function(element, mode))
    support = marks.patch | whole.values[whole.cells].any(axis=1)  # a stable ψ reaches further
    psi = whole.on(support)
    panel = _signed(rf"Basis function $\psi$: element {element}, mode {mode}", psi)
    outlines = [Outline(marks.grid.on(support)), marks.element_outline]
    panel = replace(panel, outlines=outlines, through=marks.centre)
    decay = replace(panel, title=r"$|\psi|$", colours="viridis", scale="decay")
    write_png(space.problem.comm, path, lambda: [panel, decay])


def correctors(path: PathName, space: MultiscaleSpace) -> None:
    """Draw the Dirichlet, Neumann and source correctors, leaving out those that are zero."""
    comm = _multiscale(space).problem.comm
    panels = [_signed(title, gather(space.corrector(kind))) for kind, title in _CORRECTORS.items()]
    write_png(comm, path, lambda: [p for p in panels if p.field.values.any()] or panels)


def solution(
    path: PathName,
    space: MultiscaleSpace | FineSpace,
    solution: Solution,
    reference: Solution | fem.Function | None = None,
    fluxes: tuple[ArrayLike, Mapping[str, ArrayLike]] | None = None,
    *,
    labels: Labels = UNNAMED,
    plume: Solution | None = None,
) -> None:
    """Draw the medium, a solution and its error.

    With a Darcy velocity, the medium is that of the flow, and its head and streamlines follow.

    Args:
        path: The PNG.
        space: The space that gave the solution.
        solution: The solution to draw.
        reference: What the error is taken against. Without it the third panel shows the
            indicators, or is left out for a `FineSpace` and for a Darcy velocity.
        fluxes: With a Darcy velocity, some times and `Solution.flux` at those for some names. They
            give the breakthrough curves.
        labels: The names and the units of the quantities.
        plume: With a Darcy velocity, an earlier step whose tracer is drawn. The error stays that of
            ``solution``.
    """
    multiscale, u = isinstance(space, MultiscaleSpace), gather(solution.u)
    problem, flow = space.problem, space.problem.velocity.flow
    kind = f"{'Multiscale' if multiscale else 'Fine'} {'solution' if flow is None else 'tracer'}"
    shown = solution if plume is None or flow is None else plume
    title = labels.title("u", kind) + (labels.at(shown.time) if shown.step else "")
    panels: list[Panel | Chart]
    if flow is None:
        panels = [_medium(space, labels), Panel(title, u, contours=True)]
    else:
        theirs, wells = labels.flow or UNNAMED, well_marks(problem)
        rock = theirs.title("diffusion", r"Medium $\kappa$ of the flow")
        tracer = Panel(title, u.having(gather_values(shown.u)))
        maps = _kappa_panel(rock, gather(flow.medium)), head_panel(problem, flow, theirs), tracer
        panels = [replace(panel, wells=wells) for panel in maps]
        if fluxes is not None and (chart := breakthrough(problem, *fluxes, labels)).curves:
            panels.append(chart._replace(marked=shown.time))
    if reference is not None:
        energy = solution.error(reference)["energy"]
        exact = fem.Function(space.problem.function_space)
        exact.interpolate(reference.u if isinstance(reference, Solution) else reference)
        error = u.having(u.values - gather_values(exact))
        when = labels.at(solution.time) * (shown.step != solution.step)
        panels.append(_signed(f"Error ({_scientific(energy)} in energy){when}", error))
    elif multiscale and flow is None:
        panels.append(_indicators(solution))
    write_png(space.problem.comm, path, lambda: panels, labels)


def indicators(path: PathName, space: MultiscaleSpace, solution: Solution) -> None:
    """Draw each coarse element's part of the estimated error."""
    grid = Outline(gather(_multiscale(space).elements))
    panel = replace(_indicators(solution), outlines=[grid])
    write_png(space.problem.comm, path, lambda: [panel])


def slices(
    path: PathName,
    function: fem.Function,
    *,
    through: ArrayLike | None = None,
    log: bool = False,
    title: str | None = None,
) -> None:
    """Draw any scalar function: in 3-D three slices, together and one by one; in 2-D all of it.

    Args:
        path: The PNG.
        function: A function in a Lagrange space, continuous or not.
        through: In 3-D, the point where the slices meet; by default the centre of the domain.
        log: Whether to show the magnitude on a logarithmic scale.
        title: The heading; by default the function's name.
    """
    field, mesh = gather(function), function.function_space.mesh
    title = function.name if title is None else title
    whole = Panel(title, field, scale="log" if log else "linear")

    def panels() -> list[Panel]:
        if mesh.topology.dim == 2:
            return [whole]
        point = _within(field, through)
        cut = replace(whole, through=point)
        flat = (replace(cut, title=f"${'xyz'[i]}$ = {point[i]:.4g}", normal=i) for i in (2, 1, 0))
        return [cut, *flat]

    write_png(mesh.comm, path, panels)


class _Marks:
    """A coarse element on the first rank: its cells and its patch's, their outlines, its centre."""

    def __init__(self, space: MultiscaleSpace | FineSpace, element: int) -> None:
        space = _multiscale(space)
        self.patch = gather_values(space.patch(element)) >= 0
        self.grid = gather(space.elements)
        self.cells = self.grid.values == element
        alike = self.grid.having(np.zeros(len(self.cells)))
        self.patch_outline = Outline(alike.on(self.patch), "#f08000", 1.6)
        self.element_outline = Outline(inside := alike.on(self.cells), "#e01030", 1.6)
        self.centre = inside.points.mean(axis=0) if self.cells.any() else None


def _multiscale(space: object) -> MultiscaleSpace:
    if not isinstance(space, MultiscaleSpace):
        raise InputError(f"space: must be a MultiscaleSpace, not a {type(space).__name__}")
    return space


def _kappa_panel(title: str, kappa: Gathered) -> Panel:
    contrasting = kappa.values.max(initial=0) >= _HIGH_CONTRAST * kappa.values.min(initial=np.inf)
    return Panel(title, kappa, colours="YlGnBu", scale="log" if contrasting else "linear")


def _medium(space: MultiscaleSpace | FineSpace, labels: Labels = UNNAMED) -> Panel:
    kappa, title = gather(space.medium), labels.title("diffusion", r"Medium $\kappa$")
    if not isinstance(space, MultiscaleSpace):
        return _kappa_panel(title, kappa)
    grid = Outline(kappa.having(gather_values(space.elements)))
    return replace(_kappa_panel(f"{title} and coarse grid", kappa), outlines=[grid])


def _indicators(solution: Solution) -> Panel:
    title = f"Error against the fine mesh ({_scientific(solution.error_estimate)})"
    return Panel(title, gather(solution.indicators), colours="magma_r")


def _signed(title: str, field: Gathered) -> Panel:
    return Panel(title, field, colours="RdBu_r", scale="signed")


def _scientific(number: float) -> str:
    digits, _, exponent = f"{number:.1e}".partition("e")
    return rf"${digits} \times 10^{{{int(exponent)}}}$" if number and exponent else f"{number:g}"


def _within(field: Gathered, point: ArrayLike | None) -> Floats:
    lower, upper = field.bounds
    given = (lower + upper) / 2 if point is None else np.asarray(point, float)
    if given.shape != (3,) or not ((lower <= given) & (given <= upper)).all():
        raise InputError(f"through: must be a point between {lower.tolist()} and {upper.tolist()}")
    return given
