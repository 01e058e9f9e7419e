"""UFL forms and expressions, compiled by way of the cache of `binaries`.

FFCx's own cache takes a C file as a lock, which stays when its job is killed, and does not tell
CPUs or ``CFLAGS`` apart. So FFCx compiles in a workshop, and is shown a cache only to load from:
a folder that holds one finished module.
"""

from pathlib import Path
from typing import Any

import ffcx
import ufl
from dolfinx import default_scalar_type, fem, jit
from ffcx.naming import compute_signature
from mpi4py import MPI

from cem_dolfinx.kernels import binaries
from cem_dolfinx.parallel import Floats, collective

#: The suffixes of the files that FFCx needs to load a module: the library, the mark of a finished
#: compilation, and the source.
MODULE_FILES = frozenset({".so", ".cached", ".c"})
#: The options of DOLFINx's JIT that change a binary.
BUILD_OPTIONS = ("cffi_extra_compile_args", "cffi_debug", "cffi_libraries")


def compile_form(form: ufl.Form, entity_maps: Any = None) -> fem.Form:
    """What `dolfinx.fem.form` gives. All ranks of the form's mesh must make the call."""
    is_zero = isinstance(form, ufl.ZeroBaseForm)  # which needs no code
    options = None if is_zero else _cached(form.ufl_domains()[0].ufl_cargo().comm, form)
    return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF, entity_maps=entity_maps)


def compile_expression(comm: MPI.Comm, expression: Any, points: Floats) -> fem.Expression:
    """A UFL expression at the reference points ``[point, axis]``. All ranks must make the call."""
    options = _cached(comm, (expression, points))
    return fem.Expression(expression, points, MPI.COMM_SELF, jit_options=options)


def _cached(comm: MPI.Comm, source: Any) -> dict[str, Path]:
    """Compile a source if the cache lacks it, and return the JIT options with which it is found.

    The first rank goes first. Another compiles only if its CPU differs, or it sees another cache.
    """
    options, build = ffcx.get_options({"scalar_type": default_scalar_type}), jit.get_options()
    settings = sorted(options.items()), [build[name] for name in BUILD_OPTIONS]
    name = binaries.signature(compute_signature([source], ""), settings)
    folder = binaries.cache_folder() / f"cem_form_{name}"
    for is_my_turn in (comm.rank == 0, comm.rank > 0):
        with collective(comm):
            if is_my_turn and not {file.suffix for file in folder.glob("*")} >= MODULE_FILES:
                with binaries.workshop() as workshop:
                    jit.ffcx_jit(MPI.COMM_SELF, source, options, {"cache_dir": workshop})
                    for file in workshop.iterdir():
                        if file.suffix in MODULE_FILES:
                            binaries.publish(file, folder / file.name)
    return {"cache_dir": folder}
