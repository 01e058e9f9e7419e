"""Adding values to the XDMF file of a mesh, in DOLFINx's layout, and ending them at some time.

DOLFINx's own ``write_function`` cannot serve a run. It fails while a reader has the HDF5 file open,
and its XML has a namespace that crashes VTK, and no precision, so that VTK rounds to 32 bits.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import h5py

from cem_dolfinx.parallel import Floats
from cem_dolfinx.storage.drafts import editing, replacing

XINCLUDE = "http://www.w3.org/2001/XInclude"
#: The namespace of XInclude as DOLFINx writes it, and so as the series of earlier releases have it.
_MISSPELT = "https://www.w3.org/2001/XInclude"
_MESH = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]"
_DOCUMENT = f"""\
<?xml version="1.0"?>
<Xdmf Version="3.0" xmlns:xi="{XINCLUDE}">
  <Domain>
{{grids}}  </Domain>
</Xdmf>
"""
_FUNCTION = """\
    <Grid Name="{name}" GridType="Collection" CollectionType="Temporal">
{snapshots}    </Grid>
"""
_SNAPSHOT = f"""\
      <Grid Name="{{name}}" GridType="Uniform">
        <xi:include xpointer="xpointer({_MESH})" />
        <Time Value="{{time}}" />
        <Attribute Name="{{name}}" AttributeType="Scalar" Center="{{center}}">
          <DataItem Dimensions="{{size}} 1" Format="HDF" Precision="8">{{place}}</DataItem>
        </Attribute>
      </Grid>
"""


class Appender:
    """Adds functions to a file in which DOLFINx has written a mesh. One rank uses it.

    Args:
        path: The ``.xdmf`` file.
        center: Where the values lie: ``Node`` or ``Cell``.
    """

    def __init__(self, path: Path, center: str) -> None:
        self._path, self._center = path, center
        domain = path.read_text("utf-8").partition("<Domain>\n")[2].partition("  </Domain>")[0]
        self._mesh = domain.replace('Format="HDF"', 'Format="HDF" Precision="8"')
        self._snapshots: dict[str, list[str]] = defaultdict(list)

    def add(self, values: Mapping[str, Floats], time: float) -> None:
        """Store the values of some functions at a time, and then list them in the XML."""
        label, arrays = f"{time:.17g}", self._path.with_suffix(".h5")
        with _unlocked(arrays) as file:
            for name, array in values.items():
                key = f"/Function/{name}/{label.replace('.', '_')}"
                file[key] = array[:, None]
                facts = {"name": name, "time": label, "center": self._center, "size": len(array)}
                self._snapshots[name].append(
                    _SNAPSHOT.format(place=f"{arrays.name}:{key}", **facts)
                )
        functions = "".join(
            _FUNCTION.format(name=name, snapshots="".join(snapshots))
            for name, snapshots in self._snapshots.items()
        )
        with replacing(self._path) as stream:
            stream.write(_DOCUMENT.format(grids=self._mesh + functions).encode())


def cut(path: Path, end: float) -> None:
    """Drop the snapshots after a time. Remove both files if none are left."""
    text = path.read_text("utf-8").replace(_MISSPELT, XINCLUDE)
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise ValueError(error) from None
    dropped = []
    for function in root.findall("Domain/Grid[@CollectionType='Temporal']"):
        for snapshot in list(function):
            if any(float(time.attrib["Value"]) > end for time in snapshot.iter("Time")):
                function.remove(snapshot)
                dropped.append(snapshot.findtext("Attribute/DataItem", "").partition(":")[2])
    if root.find(".//Time") is None:
        remove(path)
        return
    ElementTree.register_namespace("xi", XINCLUDE)
    with replacing(path) as stream:
        stream.write(ElementTree.tostring(root, "utf-8", xml_declaration=True))
    with _unlocked(path.with_suffix(".h5")) as file:
        for key in dropped:
            del file[key]


def remove(path: Path) -> None:
    """Remove an XDMF file and its arrays, if they exist. A reader keeps those that it has open."""
    for each in (path, path.with_suffix(".h5")):
        each.unlink(missing_ok=True)


@contextmanager
def _unlocked(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file to change it. Through a Python file, HDF5 neither takes nor heeds locks."""
    with editing(path) as stream, h5py.File(stream, "r+") as file:
        yield file
