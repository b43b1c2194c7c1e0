"""Exports, read back as other codes would read them."""

import re
import shutil

import fitsio
import h5py
import numpy as np
import pytest

import lyapx
from lyapx.commands import export
from lyapx.maths.theory.hankel import cross_power

C, LYMAN_ALPHA = 299792.458, 1215.67


@pytest.fixture(scope="module")
def cross(config):
    return lyapx.open(config)


def exported(config, folder, *arguments):
    assert export.main([str(config), "-o", str(folder), *arguments]) == 0
    return sorted(folder.iterdir())


def read_cupix(path, theory, k_m_cut=np.inf):
    """For each θ bin: its lower edge, and the data, covariance and model in Å, by the layout's own rules."""
    with h5py.File(path) as file:
        meta = file["metadata"].attrs
        length = LYMAN_ALPHA * (1 + meta["z_centers"][0]) / C
        centres = np.radians((meta["theta_min_a"] + meta["theta_max_a"]) / 120)
        fine = cross_power(theory, meta["z_centers"][0], centres, meta["k_m"] * length) * length
        fine[:, meta["k_m"] >= k_m_cut] = 0
        windows = np.array([file[f"U_Z_aMn/z_0/theta_{a}"][:] for a in range(len(centres))])
        weights = np.array([file[f"V_Z_aM/z_0/theta_{a}"][:] for a in range(len(centres))])
        np.testing.assert_allclose(windows.sum(axis=2), 1)
        assert windows.shape[1] == len(meta["k_M_edges"]) - 1
        members = file["metadata/B_A_a"][:]
        model = members @ (weights * np.einsum("aMm,am->aM", windows, fine)) / (members @ weights)
        data, covariance = (
            np.array([file[f"{name}/z_0/theta_rebin_{a}"][:] for a in range(len(members))])
            for name in ("P_Z_AM", "C_Z_AMN")
        )
        return meta["theta_min_A"], data, covariance, model, length


def flat_response(cross, node):
    """(θ bins, k∥) the bands at a node for a Px that is 1 there, flat in k∥, and evolves as the model's."""
    window, model, z = cross.source.measurement.window, cross.source.model, cross.axes["z"][node]
    responses = []
    for row, theta in enumerate(cross.axes["theta"][1:], start=1):
        at_node, *others = (cross_power(model, each, theta, window.k)[0] for each in (z, *window.z))
        evolution = np.array(others) @ at_node / (at_node @ at_node)
        flat = np.ones((len(cross.axes["theta"]), 1, len(window.k))) * evolution[:, None]
        responses.append(cross.source.predictor.project(flat).reshape(cross.grid.shape)[row, node])
    return np.array(responses)


def test_cupix_model_reproduces_the_prediction(config, cross, tmp_path, capsys):
    theory = lyapx.flux_model(bias=-0.11, beta=1.9, bias_evolution=2.5)
    paths = exported(config, tmp_path, "--format", "cupix")
    assert "drops the correlations across θ and z" in capsys.readouterr().err
    assert [path.name for path in paths] == [f"cupix_z{z:.3f}.h5" for z in cross.axes["z"]]
    for node, path in enumerate(paths):
        theta, data, covariance, model, length = read_cupix(path, theory)
        bands = slice(1, None), node, slice(data.shape[1])
        measured, error = cross.measured[bands], np.sqrt(np.einsum("amm->am", covariance))
        np.testing.assert_allclose(np.radians(theta / 60), cross.grid.theta_edges[:-1])
        assert not measured.all() and error[~measured].min() > 1e9
        # A window that sums to 1 scales power and error alike, by the band's response to a flat power.
        scale = (error / cross.error[bands])[measured]
        response = flat_response(cross, node)[:, bands[2]][measured]
        np.testing.assert_allclose(scale * response, length, rtol=0.01)
        np.testing.assert_allclose(data[measured], cross.power[bands][measured] * scale)
        expected = cross.expected(theory)[bands][measured] * scale
        np.testing.assert_allclose(model[measured], expected, rtol=0.005, atol=0.002 * expected.max())
        assert np.abs((model[measured] - expected) / error[measured]).max() < 0.05


def test_the_recorded_cut_on_the_theory_grid_is_safe_and_the_usual_one_is_not(config, tmp_path, capsys):
    theory = lyapx.flux_model(bias=-0.11, beta=1.9)
    paths = exported(config, tmp_path, "--format", "cupix")
    warned = dict(re.findall(r"(cupix_z\S+): do not cut .* below (\S+) /Å", capsys.readouterr().err))
    for path in paths:
        with h5py.File(path) as file:
            nodes, needed = file["metadata/k_M_nodes"][:], file["metadata/k_m_needed_M"][:]
        whole = read_cupix(path, theory)[3]
        for band, cut in enumerate(needed):
            error = np.abs(read_cupix(path, theory, cut)[3] - whole)[:, band]
            assert np.all(error < 0.002 * np.abs(whole).max(axis=1))
        assert needed.max() <= float(warned[path.name]) < 1.01 * needed.max()
        assert needed[1] < needed[-1]
        assert abs(read_cupix(path, theory, 1.2 * nodes[-1])[3][0, -1] / whole[0, -1] - 1) > 0.05


@pytest.mark.parametrize("kind", ["px", "p3d", "polar", "multipoles", "xi"])
def test_text_and_fits_hold_the_same_table(config, tmp_path, kind):
    bands, covariance = exported(config, tmp_path / "text", "--format", "text", "--kind", kind)
    (path,) = exported(config, tmp_path / "odd [1] name", "--format", "fits", "--kind", kind)
    path = shutil.move(path, tmp_path)
    table = fitsio.read(path, "BANDS")
    names = [line for line in bands.read_text().splitlines() if line.startswith("#")][-1].split()[1:]
    assert [name.upper() for name in names] == list(table.dtype.names)
    np.testing.assert_allclose(np.loadtxt(bands), table.tolist(), rtol=1e-9)
    np.testing.assert_array_equal(np.loadtxt(covariance), fitsio.read(path, "COVARIANCE"))
    np.testing.assert_allclose(np.sqrt(np.diag(np.loadtxt(covariance))), table["ERROR"])


def test_a_table_gives_the_chi2_of_the_likelihood(config, cross, tmp_path):
    (path,) = exported(config, tmp_path)
    table = fitsio.read(path, "BANDS")
    residual = table["POWER"] - table["MODEL"]
    chi2 = residual @ np.linalg.solve(fitsio.read(path, "COVARIANCE"), residual)
    assert chi2 == pytest.approx(cross.chi2(cross.source.model), rel=1e-4)
    assert "z = 2.1 2.33 2.56" in [line.strip() for line in fitsio.read(path, "CONFIG")["LINE"]]


def test_the_model_column_is_the_users_theory_if_there_is_one(config, cross, tmp_path):
    code = (
        "import lyapx\ndef power(z, k_perp, k_par):\n    return lyapx.flux_model(bias=-0.2)(z, k_perp, k_par)"
    )
    (tmp_path / "mine.py").write_text(code)
    (path,) = exported(config, tmp_path / "out", "--set", f"model.theory={tmp_path / 'mine.py'}:power")
    expected = cross.expected(lyapx.flux_model(bias=-0.2))[cross.measured]
    np.testing.assert_allclose(
        fitsio.read(path, "BANDS")["MODEL"], expected, atol=1e-3 * np.abs(expected).max()
    )


def test_comoving_units(config, tmp_path):
    for units in "observed", "comoving":
        paths = exported(config, tmp_path, "--kind", "p3d", "--units", units)
    comoving, observed = (fitsio.read(path, "BANDS") for path in paths)
    z = np.linspace(0, 2.33, 2000)
    hubble = 100 * np.sqrt(0.27 * (1 + z) ** 3 + 0.73)
    speed, distance, at = hubble[-1] / 3.33, np.trapezoid(C / hubble, z), observed["Z"] == 2.33
    assert at.any()
    np.testing.assert_allclose(comoving["Q_PAR"][at], observed["K_PAR"][at] * speed, rtol=1e-6)
    np.testing.assert_allclose(comoving["Q_PERP"][at], observed["K_PERP"][at] / distance, rtol=1e-6)
    for name in "POWER", "ERROR":
        np.testing.assert_allclose(comoving[name][at], observed[name][at] * distance**2 / speed, rtol=1e-6)
    np.testing.assert_allclose(np.diag(fitsio.read(paths[0], "COVARIANCE")), comoving["ERROR"] ** 2)


def test_the_blinding_tag_and_covariance_reach_every_format(config, tmp_path):
    blind = shutil.copy(config.parent / "out" / "px.h5", tmp_path)
    with h5py.File(blind, "r+") as file:
        file.attrs["blinding"] = "desi_dr3"
    for name in "cupix", "fits", "text":
        assert (
            export.main(
                [str(config), "--input", blind, "--format", name, "--set", "errors.covariance=fisher"]
            )
            == 0
        )
    with h5py.File(tmp_path / "export" / "cupix_z2.330.h5") as file:
        assert (file.attrs["blinding"], file.attrs["covariance"]) == ("desi_dr3", "fisher")
    header = fitsio.read_header(tmp_path / "export" / "px_observed.fits")
    assert (header["BLINDING"], header["COVAR"]) == ("desi_dr3", "fisher")
    for name in "px_observed.txt", "px_observed_covariance.txt":
        assert "# covar: fisher\n# blinding: desi_dr3\n" in (tmp_path / "export" / name).read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--format", "cupix", "--kind", "p3d"], "cupix reads Px in observed units"),
        (["--set", "bins.theta=0 0.01"], "bins.theta"),
        (["--input", "nowhere.h5"], "nowhere.h5 is missing"),
    ],
)
def test_bad_requests_are_refused_and_write_nothing(config, tmp_path, capsys, arguments, message):
    assert export.main([str(config), "-o", str(tmp_path), *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
