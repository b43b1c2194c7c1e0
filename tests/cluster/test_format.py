"""Files of format 1 must open in every later release. Never make the fixtures again: add new ones.

They are the results of fixtures/tiny.ini, with the paths in their headers made relative.
"""

import h5py
import numpy as np
import pytest
from tiny_run import FIXTURES

import lyapx
from lyapx.files.config import STAGES, parse_config
from lyapx.files.hdf5 import read_header, verify
from lyapx.files.px import read_px

FORMAT_1 = FIXTURES / "format_1"


@pytest.mark.parametrize(("kind", "stages"), [("px", STAGES[:3]), ("p3d", STAGES)])
def test_the_header_is_read(kind, stages):
    verify(FORMAT_1 / f"{kind}.h5")
    header = read_header(FORMAT_1 / f"{kind}.h5", kind)
    assert tuple(header.ranks) == stages and header.blinding == "none"
    assert parse_config(header.config).bins.z.tolist() == [2.1, 2.4]


def test_the_sums_give_the_stored_power():
    measurement = read_px(FORMAT_1 / "px.h5")
    with h5py.File(FORMAT_1 / "px.h5") as file:
        assert file.attrs["format_version"] == 1
        np.testing.assert_allclose(measurement.error, file["error"], rtol=1e-6)
        np.testing.assert_allclose(measurement.power, file["power"], rtol=1e-6)


@pytest.mark.parametrize(("kind", "group"), [("px", "px"), ("p3d", "/")])
def test_the_api_finds_the_stored_bands(kind, group):
    spectrum = lyapx.open(FORMAT_1 / f"{kind}.h5")
    with h5py.File(FORMAT_1 / "p3d.h5") as file:
        power, error = file[group]["power"][:], file[group]["error"][:]
    assert spectrum.kind == kind and np.isfinite(error).sum() > 5
    # Opening recomputes the covariance, which a release may refine, but not so far as to change a result.
    np.testing.assert_allclose(spectrum.power / error, power / error, atol=0.1)
    np.testing.assert_allclose(spectrum.error, error, rtol=0.1)
