"""The cache of compiled code, which jobs on unlike machines may share, and leave at any moment.

Nothing in it is locked. A job compiles in a folder of its own, and then gives each finished file
its name in the cache. Two jobs may so do the same work, but neither waits for the other, and a job
that is killed leaves nothing that another would read.
"""

import hashlib
import os
import platform
import shutil
import sysconfig
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from dolfinx import jit

#: The variables of the environment from which CFFI's build takes the compiler and its flags.
BUILD_VARIABLES = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED")
#: A workshop that has not changed for so many seconds, a day, is that of a job which was killed.
ABANDONED = 86_400
_WORKSHOP = ".cem_workshop_"


def cache_folder() -> Path:
    """The folder in which DOLFINx keeps compiled forms, by default ``$XDG_CACHE_HOME/fenics``."""
    return jit.get_options()["cache_dir"]


def signature(*sources: object) -> str:
    """A digest of some sources, and of all else that decides where their binary can run.

    The CPU always counts, since ``-march=native`` may hide in the wrapper of a compiler.
    """
    build = [(os.environ.get(name), sysconfig.get_config_var(name)) for name in BUILD_VARIABLES]
    system = sysconfig.get_config_var("SOABI"), platform.libc_ver(), instruction_sets()
    return hashlib.sha1(repr((sources, build, system)).encode()).hexdigest()


@cache
def instruction_sets() -> str:
    """What this CPU can execute, as Linux lists it; on other systems, the kind of the processor."""
    with suppress(OSError), Path("/proc/cpuinfo").open(encoding="utf-8") as lines:
        for line in lines:
            if line.lower().startswith(("flags", "features", "isa")):
                return line
    return platform.processor()


@contextmanager
def workshop() -> Iterator[Path]:
    """A new folder in the cache, for this process alone to compile in during the block."""
    (home := cache_folder()).mkdir(parents=True, exist_ok=True)
    for other in home.glob(f"{_WORKSHOP}*"):
        with suppress(OSError):
            if other.stat().st_mtime < time.time() - ABANDONED:
                shutil.rmtree(other)
    with TemporaryDirectory(prefix=_WORKSHOP, dir=home, ignore_cleanup_errors=True) as folder:
        yield Path(folder)


def publish(file: Path, path: Path) -> None:
    """Give a file of a `workshop` its place in the cache, unless another job has filled that.

    Replacing a library would crash a job that runs it on another machine of an NFS.
    """
    with file.open("rb") as stream:
        os.fsync(stream.fileno())
    path.parent.mkdir(exist_ok=True)
    try:
        path.hardlink_to(file)
    except FileExistsError:
        pass
    except OSError:  # some file systems have no hard links
        if not path.exists():
            file.replace(path)
