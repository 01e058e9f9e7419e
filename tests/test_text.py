"""Decoding text."""

import pytest

from cem_dolfinx.errors import InputError
from cem_dolfinx.readers.common.encoding import read_text

TEXT = '# Péclet\nname = "Süd β"\nsize = 2\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings_and_line_ends(tmp_path, encoding, mark, newline):
    path = tmp_path / "case.toml"
    path.write_text(mark + TEXT + "\x1a", encoding, newline=newline)
    assert read_text(path) == TEXT


def test_code_page_is_accepted_only_where_it_changes_no_value(tmp_path):
    path = tmp_path / "case.toml"
    path.write_text("size = 2 # Péclet\n", "cp1252")
    assert read_text(path).startswith("size = 2 # P")
    path.write_text('size = 2\nname = "# Süd"\n', "cp1252")
    with pytest.raises(InputError, match=r"line 2: .*save the file as UTF-8"):
        read_text(path)
    assert "Süd" in read_text(path, numeric=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (bytes(100), "binary"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "case.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"case.toml: .*{message}"):
        read_text(tmp_path / "case.toml")


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.toml")
    with pytest.raises(InputError, match="directory"):
        read_text(tmp_path)
