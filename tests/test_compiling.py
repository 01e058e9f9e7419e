"""The cache of compiled code, when jobs that share it are killed, run at once, or are unlike."""

import os
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress

import pytest

from cem_dolfinx.kernels import binaries

JOB = """
import cem_dolfinx as cem
from mpi4py import MPI
print(cem.Domain(cem.box_mesh(MPI.COMM_WORLD, (2, 2))).volumes.sum())
"""
KERNELS = """
import numpy as np
from cem_dolfinx.kernels.dense import invert
invert(np.eye(40) + 1)
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """An empty cache, for this process and for those that it starts."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(binaries, "cache_folder", lambda: tmp_path / "fenics")
    return tmp_path / "fenics"


def finish(code, **variables):
    command, env = [sys.executable, "-c", code], os.environ | variables
    return subprocess.run(command, env=env, stdout=subprocess.PIPE, timeout=200, check=True).stdout


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL, None])
def test_a_job_that_is_compiling_neither_blocks_nor_is_broken(cache, tmp_path, monkeypatch, number):
    compiler = tmp_path / "cc"
    compiler.write_text(f"""#!/bin/sh
        [ "$HALT" ] && touch "$HALT"
        while [ -e "$HALT" ]; do sleep 0.05; done
        exec {os.environ.get("CC", sysconfig.get_config_var("CC"))} "$@"
    """)
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setenv("LDSHARED", sysconfig.get_config_var("LDSHARED"))
    halt = tmp_path / "halt"
    how = {"env": os.environ | {"HALT": str(halt)}, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", JOB], stdout=subprocess.PIPE, **how) as first:
        try:
            while not halt.exists():
                assert first.poll() is None
                time.sleep(0.02)
            if number:
                os.killpg(first.pid, number)
                assert first.wait() != 0
            assert float(finish(JOB)) == pytest.approx(1)
            (library,) = cache.glob("cem_form_*/*.so")
            inode = library.stat().st_ino
            if not number:
                halt.unlink()
                assert float(first.communicate(timeout=200)[0]) == pytest.approx(1)
                assert library.stat().st_ino == inode
                assert list(cache.iterdir()) == [library.parent]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(first.pid, signal.SIGKILL)


@pytest.mark.slow
def test_a_job_never_loads_what_other_flags_have_built(cache):
    for flags in ("-O1", "-O0", "-O1"):
        finish(JOB + KERNELS, CFLAGS=flags)
    assert len(list(cache.glob("cem_kernels_*"))) == len(list(cache.glob("*/*.so"))) == 2


@pytest.mark.parametrize("name", ["CC", "CFLAGS", "CPPFLAGS", "LDFLAGS"])
def test_the_signature_tells_compilers_and_flags_apart(monkeypatch, name):
    before = binaries.signature("source")
    assert before == binaries.signature("source") != binaries.signature("other source")
    monkeypatch.setenv(name, "-march=bdver1")
    assert binaries.signature("source") != before


def test_the_signature_tells_cpus_apart(monkeypatch):
    before, own = binaries.signature("source"), binaries.instruction_sets()
    assert len(own.split()) > 3
    monkeypatch.setattr(binaries, "instruction_sets", lambda: f"{own} fma4")
    assert binaries.signature("source") != before


@pytest.mark.parametrize("has_links", [True, False])
def test_a_published_file_is_never_replaced(cache, monkeypatch, has_links):
    def refuse(*arguments):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    for text in ("first", "second"):
        with binaries.workshop() as folder:
            (folder / "a.so").write_text(text)
            binaries.publish(folder / "a.so", cache / "a.so")
    assert [path.read_text() for path in cache.iterdir()] == ["first"]


def test_only_an_abandoned_workshop_is_removed(cache):
    with binaries.workshop() as old, binaries.workshop() as busy:
        os.utime(old, (0, time.time() - binaries.ABANDONED - 60))
        with binaries.workshop():
            assert (old.exists(), busy.exists()) == (False, True)
