import h5py
import numpy as np
import pytest

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.io.files.hdf5 import open_hdf5


@pytest.fixture
def other(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["u"] = np.arange(4.0)
    return tmp_path / "other.h5"


@pytest.mark.parametrize("kind", ["external link", "soft link", "virtual", "external storage"])
def test_references_are_not_followed(tmp_path, other, kind):
    with h5py.File(tmp_path / "d.h5", "w") as file:
        group = file.create_group("deep/inside")
        if kind == "external link":
            group["u"] = h5py.ExternalLink(other, "u")
        elif kind == "soft link":
            group["u"] = h5py.SoftLink("/deep")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((4,), "f8")
            layout[:] = h5py.VirtualSource(other, "u", (4,))
            group.create_virtual_dataset("u", layout)
        else:
            group.create_dataset("u", (4,), "u1", external=[(other, 0, 4)])
    message = f"deep/inside/u.*{kind.split()[-1]}"
    with pytest.raises(InputError, match=message), open_hdf5(tmp_path / "d.h5"):
        pass


def test_reads_a_whole_file_and_refuses_the_rest(other):
    with open_hdf5(other) as file:
        assert (file.mode, file["u"][3]) == ("r", 3)
    for content, message in [(other.read_bytes()[:900], "truncated"), (b"text", "not an HDF5")]:
        other.write_bytes(content)
        with pytest.raises(InputError, match=message), open_hdf5(other):
            pass
