"""What the tests of the readers share."""

import io
from pathlib import Path

import numpy as np

INPUTS = Path(__file__).parent / "inputs"
G = np.array([[1.0, 2, 3], [10, 20, 30]])


def saved(save, *args, **options):
    """The bytes that a function writes to the file that is its first argument."""
    save(buffer := io.BytesIO(), *args, **options)
    return buffer.getvalue()


def written(folder, name, content):
    """The path of a new file with some text or bytes."""
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name
