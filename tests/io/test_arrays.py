"""Arrays, other libraries' objects, and the binary files that hold them."""

import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

from mcjax import InputError, read_draws
from mcjax.errors import MissingExtraError
from mcjax.io import limits
from mcjax.io.selection import select_values
from tests.io.fixtures import long_rows, numbers, write

MU, THETA = numbers(2, 9), numbers(2, 9, 3, seed=1)
SCHOOLS = ["Choate", "St. Paul's", "Mt. Hermon"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bare_array_is_not_copied(dtype):
    array = MU.astype(dtype)
    chosen = select_values(array)
    assert np.shares_memory(chosen.values, array) and chosen.in_model
    assert not chosen.is_event and chosen.model.all_warnings() == ()


def test_arrays_of_each_shape():
    assert select_values([1, 2, 3]).values.tolist() == [[1.0, 2.0, 3.0]]
    assert select_values(MU > 0).is_event and select_values(MU > 0).values.dtype.kind == "f"
    np.testing.assert_array_equal(select_values(THETA, var="x[2]").values, THETA[..., 2])
    np.testing.assert_array_equal(select_values(MU, event="x > 0").model.values, MU[..., None])
    np.testing.assert_array_equal(read_draws(THETA.tolist()).values, THETA)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([[1.0, 2.0], [3.0]], "unequal lengths"),
        ([[1.0, 2.0], [np.nan, 3.0]], "NaN or missing in 1 of 4 draws, first at draw 1 of chain 2"),
        ([[1.0, 2.0], [3.0, np.nan]], "unequal length were padded"),
        ([[1.0, np.inf]], "infinite"),
        (np.ma.masked_greater(MU, 0), "masked"),
        (MU * 1j, "real numbers"),
        (None, "not NoneType"),
        (3.0, "single number"),
        ([], "no draws"),
        ({}, "no variables"),
        (THETA, "Name a variable or an event"),
        ({"mu": MU.ravel(), "theta": THETA.reshape(18, 3)}, "group_by_chain=True"),
    ],
)
def test_what_is_not_draws_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        select_values(source)


def test_dictionaries():
    draws = read_draws({"mu": MU, "group": {"theta": THETA}, "n": 5})
    assert draws.names == ("mu", "group.theta[0]", "group.theta[1]", "group.theta[2]")
    np.testing.assert_array_equal(draws["group.theta[1]"], THETA[..., 1])
    assert "first axis is the draws" in read_draws({"mu": MU.T}).warnings[0]
    np.testing.assert_array_equal(select_values({"chain1": MU[0], "chain2": MU[1]}).values, MU)
    with pytest.raises(InputError, match="not both"):
        select_values(draws, var="mu", event="mu > 0")
    endless = {}
    endless["again"] = endless
    with pytest.raises(InputError, match="nested more than 16"):
        read_draws(endless)


def test_a_data_frame_is_a_table_and_not_an_array():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(long_rows(THETA), columns=["chain", "draw", "a", "b", "c"])
    for source in (frame, frame.sample(frac=1, random_state=0), frame.set_index(["chain", "draw"])):
        np.testing.assert_array_equal(read_draws(source).values, THETA)
    np.testing.assert_array_equal(
        select_values(frame.set_index(["chain", "draw"])["b"]).values, THETA[..., 1]
    )
    with pytest.raises(InputError, match="no names"):
        read_draws(pandas.DataFrame(MU))


@pytest.fixture
def dataset():
    xarray = pytest.importorskip("xarray")
    return xarray.Dataset(
        {
            "mu": (("draw", "chain"), MU.T),
            "theta": (("school", "draw", "chain"), THETA.T),
            "up": (("chain", "draw"), MU > 0),
            "size": (("school",), [1, 2, 3]),
        },
        coords={"school": SCHOOLS, "draw": range(9), "weight": ("draw", np.ones(9))},
    )


def test_dimensions_are_found_by_name(dataset, tmp_path):
    dataset.to_netcdf(tmp_path / "flat.nc", engine="h5netcdf")
    for source in (dataset, dataset.isel(draw=np.arange(9)[::-1]), tmp_path / "flat.nc"):
        draws = read_draws(source)
        assert draws.names == ("mu", *(f"theta[{school}]" for school in SCHOOLS), "up")
        np.testing.assert_array_equal(draws.values, np.dstack([MU, THETA, MU > 0]))
        assert select_values(draws, var="up").is_event
    chosen = select_values(dataset, event="theta[St. Paul's] > theta['Choate']")
    np.testing.assert_array_equal(chosen.values, THETA[..., 1] > THETA[..., 0])
    np.testing.assert_array_equal(select_values(dataset["mu"]).values, MU)
    np.testing.assert_array_equal(select_values(dataset["mu"].isel(chain=1)).values, MU[1:])
    with pytest.raises(InputError, match="coordinate labels"):
        select_values(dataset, var="theta[1]")
    for wrong in (dataset.rename(draw="step"), dataset.rename(chain="walker")):
        with pytest.raises(InputError, match="must include 'chain' and 'draw'"):
            read_draws(wrong)


def test_integer_labels_are_labels_and_not_positions(dataset):
    draws = read_draws(dataset.assign_coords(school=[1, 2, 3]))
    np.testing.assert_array_equal(draws["theta[1]"], THETA[..., 0])


def test_netcdf_fill_values_and_packing_are_decoded(dataset, tmp_path):
    dataset["mu"] = dataset["mu"].where(dataset["draw"] != 4)
    packing = {"dtype": "int32", "scale_factor": 1e-5, "add_offset": 1.0, "_FillValue": -(2**30)}
    dataset.to_netcdf(tmp_path / "a.nc", engine="h5netcdf", encoding={"mu": packing})
    np.testing.assert_allclose(read_draws(tmp_path / "a.nc")["mu"], dataset["mu"].T, atol=1e-5)


@pytest.mark.slow
def test_arviz_objects_and_their_files(tmp_path):
    arviz, xarray = pytest.importorskip("arviz"), pytest.importorskip("xarray")
    groups = {
        "posterior": {"mu": MU, "theta": THETA},
        "sample_stats": {"lp": -(MU**2), "diverging": MU > 1, "energy": MU},
        "warmup_posterior": {"mu": MU + 99, "theta": THETA + 99},
        "prior": {"mu": MU - 99},
    }
    options = {"coords": {"school": SCHOOLS}, "dims": {"theta": ["school"]}, "save_warmup": True}
    old = arviz.__version__.startswith("0.")
    data = arviz.from_dict(**groups, **options) if old else arviz.from_dict(groups, **options)
    data.to_netcdf(str(path := tmp_path / "fit.nc"))
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        for source in (data, tree, path):
            chosen = select_values(source, var="theta[Mt. Hermon]")
            np.testing.assert_array_equal(chosen.values, THETA[..., 2])
            np.testing.assert_array_equal(chosen.model.values, np.dstack([MU, THETA, -(MU**2)]))
            assert chosen.model.all_warnings()[0].startswith(f"{(MU > 1).sum()} of 18 transitions")
        np.testing.assert_array_equal(read_draws(tree["posterior"])["mu"], MU)
        with pytest.raises(InputError, match="no posterior group"):
            read_draws(tree.drop_nodes("posterior"))
    with pytest.raises(InputError, match=r"cut\.nc: the file is cut off"):
        read_draws(write(tmp_path / "cut.nc", path.read_bytes()[:3000]))


def test_netcdf_links_and_oversized_variables_are_refused(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "huge.nc", "w") as file:
        file.create_dataset("posterior/mu", (10**6, 10**6), "f8", chunks=(10, 10))
    with h5py.File(tmp_path / "link.nc", "w") as file:
        file["posterior"] = h5py.ExternalLink("huge.nc", "posterior")
    for name, message in [("huge.nc", "more than the limit"), ("link.nc", "link to data")]:
        with pytest.raises(InputError, match=message):
            read_draws(tmp_path / name)


def test_a_missing_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[netcdf\]"'):
        read_draws(write(tmp_path / "fit.nc", b"\x89HDF\r\n\x1a\n"))


@pytest.mark.long
def test_numpyro_mcmc(key):
    numpyro = pytest.importorskip("numpyro")

    def model():
        numpyro.sample("tau", numpyro.distributions.HalfNormal().expand([2]))

    kernel = numpyro.infer.BarkerMH(model)
    mcmc = numpyro.infer.MCMC(
        kernel,
        num_warmup=5,
        num_samples=7,
        num_chains=1,
        progress_bar=False,
        chain_method="sequential",
    )
    with pytest.raises(InputError, match="no draws yet"):
        read_draws(mcmc)
    mcmc.warmup(key, collect_warmup=True)
    with pytest.raises(InputError, match="only warm-up"):
        read_draws(mcmc)
    mcmc.run(key, extra_fields=["potential_energy"])
    draws = read_draws(mcmc)
    assert draws.names == ("tau[0]", "tau[1]", "lp") and (draws["tau[0]"] > 0).all()
    np.testing.assert_array_equal(draws.values[..., :2], mcmc.get_samples(True)["tau"])


def test_npy_and_npz(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(MU.astype(">f8")))
    np.testing.assert_array_equal(select_values(tmp_path / "a.npy").values, MU)
    np.save(tmp_path / "t.npy", MU.T)
    assert "first axis is the draws" in read_draws(tmp_path / "t.npy").warnings[0]
    np.testing.assert_array_equal(read_draws(tmp_path / "t.npy", columns="chains")["x"], MU)
    np.savez_compressed(tmp_path / "b.npz", mu=MU, theta=THETA, format_version=1)
    np.testing.assert_array_equal(read_draws(tmp_path / "b.npz").values, np.dstack([MU, THETA]))
    np.save(
        tmp_path / "r.npy", np.rec.fromarrays([np.repeat([0, 1], 9), MU.ravel()], names="chain,mu")
    )
    np.testing.assert_array_equal(read_draws(tmp_path / "r.npy")["mu"], MU)
    for name in ("a.npy", "b.npz"):
        with pytest.raises(InputError, match="cut off"):
            read_draws(write(tmp_path / "cut", (tmp_path / name).read_bytes()[:-30]))


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = np.array([_Trap(tmp_path / "ran")])
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "a.npz", mu=MU, trap=trap)
    write(tmp_path / "a.pkl", pickle.dumps(trap))
    for name in ("a.npy", "a.npz", "a.pkl"):
        with pytest.raises(InputError, match="pickle"):
            read_draws(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_an_archive_is_measured_before_it_is_expanded(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    for member, method, message in [
        ("x.npy", zipfile.ZIP_DEFLATED, "fewer numbers than its shape"),
        ("x.npy", zipfile.ZIP_BZIP2, "NumPy never uses"),
        ("xl/workbook.xml", zipfile.ZIP_STORED, "workbook"),
    ]:
        with zipfile.ZipFile(tmp_path / "a.npz", "w", method) as archive:
            archive.writestr(member, header.getvalue())
        with pytest.raises(InputError, match=message):
            read_draws(tmp_path / "a.npz")
    np.savez_compressed(tmp_path / "a.npz", a=MU, b=MU)
    monkeypatch.setattr(limits, "MAX_VALUES", 30)
    with pytest.raises(InputError, match="limit of 30 numbers"):
        read_draws(tmp_path / "a.npz")


def test_reading_and_help_do_not_import_jax():
    code = (
        "import sys, mcjax.cli, mcjax.io.selection, mcjax.io.columns; print('jax' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
