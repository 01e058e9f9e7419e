"""The C files of this package, compiled with CFFI into the cache that holds the forms."""

import ctypes
import sysconfig
from functools import cache
from importlib.resources import files
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

import cffi
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.linalg import cython_blas

from cem_dolfinx.errors import SolveError
from cem_dolfinx.kernels import binaries

HEADER, SOURCES = "kernels.h", ("dense.c", "banded.c", "sparse.c")
FLAGS = ["-O3", "-g0"]


@cache
def library() -> tuple[Any, Any]:
    """CFFI's ``ffi`` and ``lib`` of the kernels. It does not communicate."""
    texts = [(files(__package__) / name).read_text("utf-8") for name in (HEADER, *SOURCES)]
    name = "cem_kernels_" + binaries.signature(texts, FLAGS)
    path = binaries.cache_folder() / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        builder = cffi.FFI()
        builder.cdef(texts[0])
        builder.set_source(name, "\n".join(texts), extra_compile_args=FLAGS)
        with binaries.workshop() as workshop:
            binaries.publish(Path(builder.compile(str(workshop))), path)
    spec = spec_from_file_location(name, path)
    assert spec is not None
    module = module_from_spec(spec)
    module.lib.use_blas(*(module.ffi.cast("void *", _blas(each)) for each in ("dgemm", "dgemv")))
    return module.ffi, module.lib


def integers(values: ArrayLike) -> Any:
    """Some integers as a C array of 32 bits."""
    return library()[0].from_buffer("int32_t[]", np.ascontiguousarray(values, np.int32))


def sparse(matrix: sp.csr_array) -> tuple[Any, ...]:
    """The pointers, columns and values of a CSR matrix, as the C struct ``Sparse`` has them."""
    values = library()[0].from_buffer("double[]", np.ascontiguousarray(matrix.data, float))
    return integers(matrix.indptr), integers(matrix.indices), values


def check(status: int) -> None:
    """Raise the error that a kernel's status stands for, if any."""
    lib = library()[1]
    if status == lib.SINGULAR:
        raise SolveError("A local problem is singular. Check the signs of the Robin coefficients.")
    if status == lib.OUTSIDE:
        raise IndexError("A block lies outside its matrix.")
    if status == lib.NO_MEMORY:
        raise MemoryError("A local problem does not fit in memory.")


def _blas(name: str) -> int:
    """The address of a routine of the BLAS that SciPy uses."""
    capsule = cython_blas.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if b"char *, int *" not in signature:
        raise ImportError("cem_dolfinx needs a SciPy whose BLAS takes 32-bit integers.")
    return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
