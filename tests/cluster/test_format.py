"""Files of a released format must open in every later release. Never make the fixtures again: add new ones.

They are the results of fixtures/tiny.ini, with the paths in their headers made relative. Those of format 2
have accuracy.fisher = local.
"""

import h5py
import numpy as np
import pytest
from tiny_run import FIXTURES

import lyapx
from lyapx.files.config import STAGES, parse_config
from lyapx.files.hdf5 import read_header, verify
from lyapx.files.px import read_px


@pytest.fixture(params=[1, 2])
def version(request):
    return request.param


@pytest.fixture
def folder(version):
    return FIXTURES / f"format_{version}"


@pytest.mark.parametrize(("kind", "stages"), [("px", STAGES[:3]), ("p3d", STAGES)])
def test_the_header_is_read(folder, kind, stages):
    verify(folder / f"{kind}.h5")
    header = read_header(folder / f"{kind}.h5", kind)
    assert tuple(header.ranks) == stages and header.blinding == "none"
    assert parse_config(header.config).bins.z.tolist() == [2.1, 2.4]


def test_the_sums_give_the_stored_power(folder, version):
    measurement = read_px(folder / "px.h5")
    with h5py.File(folder / "px.h5") as file:
        assert file.attrs["format_version"] == version
        assert measurement.fisher_method == {1: "pairwise", 2: "local"}[version]
        np.testing.assert_allclose(measurement.error, file["error"], rtol=1e-6)
        np.testing.assert_allclose(measurement.power, file["power"], rtol=1e-6)


@pytest.mark.parametrize(("kind", "group"), [("px", "px"), ("p3d", "/")])
def test_the_api_finds_the_stored_bands(folder, kind, group):
    spectrum = lyapx.open(folder / f"{kind}.h5")
    with h5py.File(folder / "p3d.h5") as file:
        power, error = file[group]["power"][:], file[group]["error"][:]
    assert spectrum.kind == kind and np.isfinite(error).sum() > 5
    # Opening recomputes the covariance, which a release may refine, but not so far as to change a result.
    np.testing.assert_allclose(spectrum.power / error, power / error, atol=0.1)
    np.testing.assert_allclose(spectrum.error, error, rtol=0.1)
