"""Whether VTK can render here. Without OpenGL it ends its process, so a child finds out."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_CHOICE = "VTK_DEFAULT_OPENGL_WINDOW"
_TRIAL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(True)
window.Render()
assert window.SupportsOpenGL()
print(window.GetClassName())
"""


class RenderError(RuntimeError):
    """There is no way to render on this machine. The message names what to install."""


@cache
def window_class() -> str:
    """The name of the VTK window that renders off screen here."""
    command = [sys.executable, "-c", _TRIAL]
    trial = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if trial.returncode:
        raise RenderError(
            "cannot render a picture: PyVista's VTK is missing, or finds neither a screen, EGL nor "
            "OSMesa. On Debian or Ubuntu: apt install libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri"
        )
    return trial.stdout.split()[-1]


@contextmanager
def working_window() -> Iterator[None]:
    """Make VTK use the window of `window_class` in the block, and not warn of others that fail."""
    chosen = os.environ.get(_CHOICE)
    os.environ[_CHOICE] = window_class()
    try:
        yield
    finally:
        if chosen is None:
            del os.environ[_CHOICE]
        else:
            os.environ[_CHOICE] = chosen
