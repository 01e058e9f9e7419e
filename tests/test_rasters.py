"""Fields on a grid of their own: GIS rasters, VTK, MATLAB structs and raw volumes."""

import gzip
import sys

import h5py
import imagecodecs
import numpy as np
import pytest
import pyvista
import rasterio
import scipy.io
import tifffile
from files import INPUTS, G, saved, written
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from cem_dolfinx import AccuracyWarning, InputError, read_field
from cem_dolfinx.readers.field import FieldFile
from cem_dolfinx.readers.options import FieldOptions

pytestmark = pytest.mark.filterwarnings("error::cem_dolfinx.AccuracyWarning")

HOLE = [[False, False, False], [False, False, True]]
NORTH_UP = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, 100, 220, 0))]
ESRI = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\n10 20 30\n1 2 3\n"
CONTROL_POINTS = (0, 0, 0, 100, 220, 0, 3, 0, 0, 130, 220, 0, 0, 2, 0, 100, 200, 0)
LINES = [[100, 110, 120, 130], [200, 210, 220]]


def lines(path, **options):
    return [line.tolist() for line in FieldFile.read(path, FieldOptions(**options)).stored.lines]


def tiff(folder, pixels, *tags, **options):
    return written(folder, "k.tif", saved(tifffile.imwrite, pixels, extratags=tags, **options))


def affine(a, b, x, c, d, y):
    return (34264, "d", 16, (a, b, 0, x, c, d, 0, y, *[0] * 7, 1))


@pytest.mark.parametrize(
    "name",
    [
        "esri.asc",
        "big_endian_lzw.tif",
        "south_up.tif",
        "float64_lzw.tif",
        "k.vti",
        "rock_struct.mat",
    ],
)
def test_the_lowest_row_comes_first_also_from_gzip(name, tmp_path):
    assert_array_equal(read_field(INPUTS / name), G, strict=True)
    packed = written(tmp_path, f"{name}.gz", gzip.compress((INPUTS / name).read_bytes()))
    assert_array_equal(read_field(packed), G)


def test_overviews_are_no_layers():
    assert_array_equal(read_field(INPUTS / "overviews.tif"), np.kron(G, np.ones((4, 4))))


# No data


@pytest.mark.parametrize("name", ["esri_nodata.asc", "nodata_255.tif"])
def test_no_data_is_refused_masked_or_filled(name):
    with pytest.raises(InputError, match=r"no data.* at ix = 2, iy = 1.*mesh\.active.*floor"):
        read_field(INPUTS / name)
    field = read_field(INPUTS / name, masked=True, levels=[5, 4, 3, 2, 1])
    assert field.tolist() == [[5, 4, 3], [2, 1, None]]
    assert read_field(INPUTS / name, scale=2, floor=3).tolist() == [[3, 4, 6], [20, 40, 3]]


@pytest.mark.parametrize(
    ("name", "content", "options"),
    [
        ("k.npy", saved(np.save, np.where(HOLE, np.nan, G)), {}),
        ("k.npy", saved(np.save, np.where(HOLE, -999.9, G).astype("f4")), {"nodata": -999.9}),
        ("k.npz", saved(np.savez, data=G, mask=HOLE), {}),
        ("k.csv", "1,2,3\n10,20,0", {"nodata": 0}),
        ("k.csv", "x,y,k\n0,0,1\n1,0,2\n2,0,3\n0,1,10\n1,1,20", {}),
        ("k.asc", ESRI.replace("10 20 30", "NODATA_value nan\n10 20 nan"), {}),
        (
            "k.asc",
            ESRI.replace("10 20 30", "nodata_value -3.4028234663853e+38\n10 20 -3.402823e38"),
            {},
        ),
        ("k.png", saved(Image.fromarray(np.uint8(G[::-1])).save, "png", transparency=30), {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_marks_of_no_data(tmp_path, name, content, options):
    field = read_field(written(tmp_path, name, content), masked=True, **options)
    assert field.tolist() == [[1, 2, 3], [10, 20, None]]


@pytest.mark.parametrize("mark", [-9999, 1e30, 3.4028235e38])
def test_a_likely_mark_that_nothing_declares_draws_a_warning(tmp_path, mark):
    path = written(tmp_path, "k.npy", saved(np.save, np.where(HOLE, mark, G).astype("f4")))
    with pytest.warns(AccuracyWarning, match="`nodata`"):
        read_field(path)
    assert_array_equal(read_field(path, nodata=mark, masked=True).mask, HOLE)


# ESRI ASCII


@pytest.mark.parametrize(
    "text",
    [
        ESRI,
        "# " + ESRI.replace("\n", "\n# ", 4),
        ESRI.replace(" ", ","),
        ESRI.upper().replace(" ", "\t").replace("\n", "\r\n"),
        ESRI.replace("corner 100", "center 105").replace("corner 200", "center 205"),
        ESRI.replace("cellsize 10", "dx 10\ndy 10"),
        ESRI.replace("10 20 30\n1 2 3", "10 20\n30 1\n2 3"),
        ESRI.replace("10", "10,0", 2).replace("10,00", "100").replace("30", "30,0"),
    ],
)
@pytest.mark.parametrize("name", ["k.asc", "k.txt"])
def test_esri(tmp_path, name, text):
    path = written(tmp_path, name, text)
    assert_array_equal(read_field(path), G)
    assert lines(path) == LINES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI[:-3], "3×2 cells but it holds 5"),
        (ESRI.replace("cellsize", "scale 2\ncellsize"), "line 5: 'scale' does not belong"),
        (ESRI.replace(" 2 3", " two 3"), "line 7: 'two'"),
    ],
)
def test_bad_esri(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_field(written(tmp_path, "k.asc", text))


# GeoTIFF


@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8"])
@pytest.mark.parametrize("compression", ["lzw", "deflate", "zstd"])
def test_compressions_and_byte_orders(tmp_path, byteorder, dtype, compression):
    options = {"byteorder": byteorder, "compression": compression, "predictor": True}
    path = tiff(tmp_path, G[::-1].astype(dtype), *NORTH_UP, tile=(16, 16), **options)
    assert_array_equal(read_field(path), G)


@pytest.mark.parametrize(
    ("pixels", "tags"),
    [
        (G[::-1], NORTH_UP),
        (G, [affine(10, 0, 100, 0, 10, 200)]),
        (G[::-1], [*NORTH_UP, (274, "H", 1, 4)]),
        (G[::-1], [*NORTH_UP, affine(1, 0, 0, 0, 1, 0)]),
        (G[::-1], [(33922, "d", 18, CONTROL_POINTS)]),
        (G[:, ::-1], [affine(-10, 0, 130, 0, 10, 200)]),
        (G[::-1], [affine(10, 0, 105, 0, -10, 215), (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, 2))]),
    ],
    ids=[
        "north up",
        "south up",
        "turned",
        "both",
        "control points",
        "east first",
        "pixel is point",
    ],
)
def test_the_tags_place_the_pixels(tmp_path, pixels, tags):
    path = tiff(tmp_path, pixels, *tags)
    assert_array_equal(read_field(path), G)
    assert_allclose(np.concatenate(lines(path)), np.concatenate(LINES), 1e-15)  # points are fitted


def test_a_rotated_raster_draws_a_warning(tmp_path):
    with pytest.warns(AccuracyWarning, match="rotated"):
        assert_array_equal(read_field(tiff(tmp_path, G[::-1], affine(8, 6, 0, 6, -8, 0))), G)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiff_is_turned_as_a_viewer_turns_it(tmp_path, orientation):
    path = tiff(tmp_path, np.uint8(G), (274, "H", 1, orientation), compression="lzw")
    with Image.open(path) as image:
        assert_array_equal(read_field(path)[::-1], image.convert("L"))


def test_a_band_with_its_scale_offset_and_mark(tmp_path):
    items = '<Item name="SCALE" role="scale" sample="1">0.5</Item>'
    items += '<Item name="OFFSET" role="offset" sample="1">-1</Item>'
    tags = (42112, "s", 0, f"<GDALMetadata>{items}</GDALMetadata>"), (42113, "s", 0, "62")
    bands = np.int16([G[::-1], 2 * G[::-1] + 2])
    path = tiff(tmp_path, bands, *tags, photometric="minisblack", planarconfig="separate")
    with pytest.raises(InputError, match="one of its 2 bands with `variable`"):
        read_field(path)
    assert_array_equal(read_field(path, variable=1), G)
    assert read_field(path, variable=2, masked=True).tolist() == [[1, 2, 3], [10, 20, None]]


def test_a_mask_inside_a_tiff(tmp_path):
    with tifffile.TiffWriter(tmp_path / "k.tif") as file:
        file.write(G[::-1], extratags=NORTH_UP, metadata=None)
        file.write(~np.array(HOLE)[::-1], subfiletype=4, photometric="mask", metadata=None)
    assert_array_equal(read_field(tmp_path / "k.tif", masked=True).mask, HOLE)


def test_the_palette_of_a_raster_is_only_a_legend(tmp_path):
    greys = np.tile(np.arange(256, dtype="u2")[::-1] * 257, (3, 1))
    assert_array_equal(read_field(tiff(tmp_path, np.uint8(G[::-1]), colormap=greys)), 255 - G)
    assert_array_equal(read_field(tiff(tmp_path, np.uint8(G[::-1]), *NORTH_UP, colormap=greys)), G)


def test_a_world_file_and_gdals_file_beside_an_image(tmp_path):
    path = tiff(tmp_path, G / 2)
    written(tmp_path, "k.tfw", "10\n0\n0\n10\n105\n205\n")
    band = '<PAMRasterBand band="1"><NoDataValue>15</NoDataValue><Scale>2</Scale></PAMRasterBand>'
    written(tmp_path, "k.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>")
    assert read_field(path, masked=True).tolist() == [[1, 2, 3], [10, 20, None]]
    assert lines(path) == LINES


def test_a_world_file_beside_a_png(tmp_path):
    path = written(tmp_path, "k.png", saved(Image.fromarray(np.uint8(G)).save, "png"))
    written(tmp_path, "k.pgw", "10,0\n0\n0\n10\n105\n205\n")
    assert_array_equal(read_field(path), G)
    assert lines(path) == LINES


def test_channels_of_a_stack_are_no_layers(tmp_path):
    path = tiff(tmp_path, np.ones((4, 2, 5, 6), "u1"), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(InputError, match="several channels"):
        read_field(path)


def test_a_negative_height_is_north_up_as_in_gdal(tmp_path):
    path = tiff(tmp_path, G[::-1], (33550, "d", 3, (10, -10, 0)), NORTH_UP[1])
    with pytest.warns(AccuracyWarning, match="negative height"):
        assert_array_equal(read_field(path), G)
    assert_array_equal(read_field(path, flip=["y"]), G[::-1])


def test_the_gaps_of_lerc(tmp_path):
    blob = imagecodecs.lerc_encode(np.float32(G[::-1]), masks=~np.array(HOLE[::-1]))
    path = tiff(tmp_path, iter([blob]), shape=G.shape, dtype="f4", compression="lerc")
    assert read_field(path, masked=True).tolist() == [[1, 2, 3], [10, 20, None]]


@pytest.mark.parametrize("dtype", ["?", "u1", "u2", "i2", "u4"])
def test_white_is_zero_at_any_depth(tmp_path, dtype):
    path = tiff(tmp_path, np.array([[0, 1]] * 2, dtype), photometric="miniswhite")
    assert read_field(path, levels=[1, 9]).tolist() == [[9, 1]] * 2


@pytest.mark.parametrize(
    "options",
    [
        {"bigtiff": True, "byteorder": ">"},
        {"compression": "lzw"},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"truncate": True},
        {"ome": True},
        {"compression": "png"},
        {"volumetric": True},
        {"volumetric": True, "tile": (2, 16, 16), "compression": "zlib"},
    ],
    ids=str,
)
def test_stacks(tmp_path, options):
    block = np.arange(60, dtype="u2").reshape(5, 2, 6)
    assert_array_equal(read_field(tiff(tmp_path, block[:, ::-1], **options)), block)


@pytest.mark.parametrize("compression", ["png", "jpeg2000", "jpegxl"])
@pytest.mark.parametrize("byteorder", "<>")
def test_compressions_that_gdal_may_lack(tmp_path, compression, byteorder):
    options = {"compression": compression, "byteorder": byteorder}
    path = tiff(tmp_path, np.uint16(G[::-1]), *NORTH_UP, (42113, "s", 0, "30"), **options)
    content = path.read_bytes()
    assert read_field(path, masked=True).tolist() == [[1, 2, 3], [10, 20, None]]
    assert lines(path) == LINES
    assert path.read_bytes() == content
    grey = np.uint8(G[::-1, :, None]).repeat(3, axis=2)
    assert_array_equal(read_field(tiff(tmp_path, grey, photometric="rgb", **options)), G)


def test_a_missing_decoder_is_named(tmp_path, monkeypatch):
    path = tiff(tmp_path, np.uint8(G), compression="png")
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(InputError, match="pip install tifffile imagecodecs"):
        read_field(path)


@pytest.mark.parametrize("key", ["scale_factor", "add_offset", "_FillValue"])
def test_netcdfs_attributes_are_named(tmp_path, key):
    item = f'<GDALMetadata><Item name="{key}" sample="0">2</Item></GDALMetadata>'
    with pytest.warns(AccuracyWarning, match=f"{key} = 2 is not applied"):
        assert_array_equal(read_field(tiff(tmp_path, G[::-1], (42112, "s", 0, item))), G)


def test_an_overview_that_a_sidecar_names_is_not_opened(tmp_path, caplog):
    other = tiff(tmp_path, G[:1]).rename(tmp_path / "other.tif")
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{other}</MDI></Metadata>'
    written(tmp_path, "k.tif.aux.xml", f"<PAMDataset>{item}</PAMDataset>")
    with rasterio.Env(CPL_DEBUG=True), caplog.at_level("DEBUG", "rasterio"):
        assert_array_equal(read_field(tiff(tmp_path, G[::-1], *NORTH_UP)), G)
    opened = [line for line in caplog.messages if "GDALOpen(" in line]
    assert opened and not any("other.tif" in line for line in opened)


def test_only_the_named_tiff_is_opened(tmp_path):
    content = tiff(tmp_path, G[::-1]).read_bytes()
    assert_array_equal(read_field(written(tmp_path, "zip:a!b?.tif", content)), G)
    source = f"<SimpleSource><SourceFilename>{tmp_path}/k.tif</SourceFilename></SimpleSource>"
    band = f'<VRTRasterBand dataType="Float64" band="1">{source}</VRTRasterBand>'
    virtual = f'<VRTDataset rasterXSize="3" rasterYSize="2">{band}</VRTDataset>'
    with pytest.raises(InputError, match="another format"):
        read_field(written(tmp_path, "other.tif", virtual))


# VTK


@pytest.mark.parametrize("suffix", ["vti", "vtk"])
def test_image_data_of_points_and_of_cells(tmp_path, suffix):
    grid = pyvista.ImageData(dimensions=(4, 3, 1), spacing=(10, 10, 1), origin=(100, 200, 0))
    grid.cell_data["k"], grid.cell_data["v"] = G.ravel(), np.outer(G, [1, 2, 3])
    grid.point_data["p"] = np.arange(12.0)
    grid.save(path := tmp_path / f"k.{suffix}")
    assert_array_equal(read_field(path, variable="k"), G)
    assert lines(path, variable="k") == LINES
    assert_array_equal(read_field(path, variable="v:2"), 2 * G)
    assert_array_equal(read_field(path, variable="p"), np.arange(12).reshape(3, 4))
    with pytest.raises(InputError, match="several variables"):
        read_field(path)
    with pytest.raises(InputError, match="3 components"):
        read_field(path, variable="v")


def test_a_rectilinear_grid_keeps_its_lines(tmp_path):
    grid = pyvista.RectilinearGrid([0, 1, 3, 7.0], [5, 4, 0.0])
    grid.cell_data["k"] = G[::-1].ravel()
    grid.save(path := tmp_path / "k.vtr")
    assert lines(path) == [[0, 1, 3, 7], [0, 4, 5]]
    assert lines(path, flip=["x"])[0] == [0, 4, 6, 7]
    with pytest.warns(AccuracyWarning, match="read_raster"):
        assert_array_equal(read_field(path), G)


@pytest.mark.parametrize("suffix", ["vti", "vtk"])
@pytest.mark.parametrize("binary", [True, False])
def test_a_cut_vtk_file_is_refused_quietly(tmp_path, capfd, suffix, binary):
    grid = pyvista.ImageData(dimensions=(40, 30, 1))
    grid.point_data["k"] = np.sqrt(np.arange(1200))
    grid.save(path := tmp_path / f"k.{suffix}", binary=binary)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut short"):
        read_field(path)
    assert capfd.readouterr() == ("", "")


# MATLAB, raw volumes, and what is not read


def save_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, fields in variables.items():
            file.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field, array in fields.items():
                file[name][field] = array.T


@pytest.mark.parametrize("save", [scipy.io.savemat, save_73])
def test_the_rock_of_mrst(tmp_path, save):
    save(path := tmp_path / "rock.mat", {"rock": {"perm": np.outer(G, [1, 1, 0.1]), "poro": G}})
    assert_array_equal(read_field(path, variable="rock.poro"), G)
    assert_allclose(read_field(path, variable="perm:3", shape=[3, 2]), G / 10)
    with pytest.raises(InputError, match=r"rock\.perm, rock\.poro"):
        read_field(path)
    with pytest.raises(InputError, match="a row for each of the 6 cells and 3 columns"):
        read_field(path, variable="rock.perm", shape=[3, 2])


def test_an_array_of_points_is_placed_by_its_first_columns(tmp_path):
    points = [[x, y, G[y, x]] for x in range(3) for y in range(2)]
    path = written(tmp_path, "k.npy", saved(np.save, points))
    assert_array_equal(read_field(path, variable=3, shape=[3, 2]), G)
    with pytest.warns(AccuracyWarning, match="12 rows are taken for a picture only 3 cells wide"):
        read_field(written(tmp_path, "more.npy", saved(np.save, 2 * points)))


def test_one_array_beside_structs_needs_no_name(tmp_path):
    scipy.io.savemat(path := tmp_path / "k.mat", {"k": G, "G": {"dims": [3, 2], "type": "cart"}})
    assert_array_equal(read_field(path), G)


def test_a_raw_volume(tmp_path):
    block = np.arange(24).reshape(2, 3, 4)
    path = written(tmp_path, "k.raw", block.astype(">u2").tobytes())
    assert_array_equal(read_field(path, shape=[4, 3, 2], dtype=">u2"), block)
    flipped = read_field(path, shape=[4, 3, 2], dtype=">u2", flip=["x", "z"])
    assert_array_equal(flipped, block[::-1, :, ::-1])
    with pytest.raises(InputError, match="48 bytes, but 4×3×2 values of type uint8 take 24"):
        read_field(path, shape=[4, 3, 2], dtype="uint8")
    with pytest.raises(InputError, match="`shape` and `dtype`"):
        read_field(path)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("k.nc", b"\x89HDF\r\n", "NetCDF"),
        ("k.grd", b"CDF\x01\0\0", "NetCDF"),
        ("k.ods", b"PK\x03\x04", "a spreadsheet"),
        ("k.grd", "DSAA\n2 2\n0 1\n0 1\n1 4\n1 2\n3 4\n", "a Surfer grid"),
        ("k.asc", "north: 2\nsouth: 0\neast: 2\nwest: 0\nrows: 2\ncols: 2\n1 2\n3 4", "a GRASS"),
        ("k.txt", "P2\n2 2\n255\n1 2\n3 4\n", "this kind of image"),
        ("k.vtu", "<VTKFile/>", "a mesh"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, kind):
    with pytest.raises(InputError, match=f"{kind}.* is not read as a field; "):
        read_field(written(tmp_path, name, content))
