import io

import numpy as np
import pytest

from mcjax.common.archives import write_archive
from mcjax.engine.folder import Folder


@pytest.mark.parametrize("compressed", [False, True])
def test_an_archive_holds_its_arrays_and_nothing_else(compressed):
    stream = io.BytesIO()
    write_archive(stream, {"x": np.arange(3), "version": 2}, compressed=compressed)
    stream.seek(0)
    assert {name: x.tolist() for name, x in np.load(stream).items()} == {
        "x": [0, 1, 2],
        "version": 2,
    }


def test_python_objects_are_refused():
    with pytest.raises(ValueError, match="x holds Python objects"):
        write_archive(io.BytesIO(), {"x": [{}, None]})


def test_a_record_reads_as_it_was_written(tmp_path):
    Folder(tmp_path).write("0001", {"x": np.arange(3)})
    assert set(Folder(tmp_path).read("0001")) == {"x", "format_version"}


def test_a_format_1_record_that_an_early_numpy_wrote_is_whole(tmp_path):
    with (tmp_path / "0001.npz").open("wb") as stream:
        write_archive(stream, {"x": 7, "format_version": 1, "members": 2, "allow_pickle": False})
    assert Folder(tmp_path).read("0001") == {"x": 7, "format_version": 1}
