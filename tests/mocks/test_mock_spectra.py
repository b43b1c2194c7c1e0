"""The raw spectra of lyapx-mock, read back with nothing but fitsio."""

from dataclasses import replace

import fitsio
import healpy
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.maths.mocks import DESI, InventedSurvey
from lyapx.maths.mocks.continua import EMISSION_LINES
from lyapx.runtime.world import World
from lyapx.tasks import mock

CONFIG = """
[input]
deltas = deltas
[output]
directory = out
[mock]
survey = desi
spectra = raw [1]
forests = 24
density = 1
z_quasar = 2.4 2.45
rest_frame = 1150 1205
asymmetry = 0.2
"""


def write(folder, *keys):
    (folder / "run.ini").write_text(CONFIG)
    mock.run(load_config(folder / "run.ini", keys), World())
    return folder / "raw [1]"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def hdus(path, scratch):
    """CFITSIO would take the brackets in the folder's name for its own syntax."""
    (scratch / "copy.fits").write_bytes(path.read_bytes())
    with fitsio.FITS(scratch / "copy.fits") as file:
        return {hdu.get_extname(): (hdu.read(), hdu.read_header()) for hdu in file[1:]}


def test_the_true_continua_turn_the_spectra_into_the_deltas(tmp_path):
    raw = write(tmp_path, "mock.eta=1.3")
    deltas = {}
    for path in (tmp_path / "deltas").iterdir():
        deltas |= hdus(path, tmp_path)
    catalogue = hdus(raw / "zcat.fits", tmp_path)["ZCATALOG"][0]
    mean_flux = hdus(raw / "mean_flux.fits", tmp_path)["STATS"][0]
    cells = healpy.ang2pix(16, catalogue["RA"], catalogue["DEC"], nest=True, lonlat=True)
    assert len(catalogue) == len(deltas) == 24 and len(set(cells)) > 1

    for quasar, cell in zip(catalogue, cells, strict=True):
        folder = raw / f"spectra-16/{cell // 100}/{cell}"
        files = hdus(folder / f"spectra-16-{cell}.fits", tmp_path) | hdus(
            folder / f"truth-16-{cell}.fits", tmp_path
        )
        row = list(files["FIBERMAP"][0]["TARGETID"]).index(quasar["TARGETID"])
        wavelength, flux, ivar, matrix = (
            np.concatenate([files[f"{arm}_{name}"][0] for arm in "BR"], axis=-1)
            for name in ("WAVELENGTH", "FLUX", "IVAR", "RESOLUTION")
        )
        table, header = files["TRUE_CONT"]
        continuum = CubicSpline(np.arange(header["WMIN"], header["WMAX"] + 1), table["TRUE_CONT"][row])

        forest, header = deltas[str(quasar["TARGETID"])]
        inside, usable = np.isin(wavelength, forest["LAMBDA"]), forest["IVAR"] > 0
        expected = (continuum(wavelength) * mean_flux["MEANFLUX"])[inside]
        assert header["Z"] == pytest.approx(quasar["Z"]) and header["RA"] == pytest.approx(
            np.radians(quasar["RA"])
        )
        np.testing.assert_allclose(
            (flux[row, inside] / expected - 1)[usable], forest["DELTA"][usable], atol=1e-4
        )
        np.testing.assert_allclose(ivar[row, inside] * expected**2, forest["IVAR"], rtol=1e-4)
        np.testing.assert_allclose(matrix.T[inside][6:-6], forest["RESOMAT"][6:-6], atol=1e-6)
        # The noise is that of the sky: it does not rise in the emission lines.
        assert np.ptp(np.log(ivar[row, inside][usable])) < 0.1

        red = wavelength > 1220 * (1 + quasar["Z"])
        pulls = ((flux[row] - continuum(wavelength)) * np.sqrt(ivar[row]))[red]
        assert np.mean(pulls**2) == pytest.approx(1, abs=4.5 * np.sqrt(2 / len(pulls)))


def test_the_continua_differ_by_as_much_as_is_asked():
    recipe = replace(DESI, forests=400, has_continua=True, resolution_matrix=True, line_shift=500)
    z, rest = np.full(400, 2.5), np.arange(1500, 1600, 0.05)
    quasars = recipe.scatter(*np.random.default_rng(1).random((2, 400))), z + 0.1

    def lines(diversity):
        """The equivalent width of C IV in each quasar, and its velocity from the true redshift."""
        survey = InventedSurvey(replace(recipe, continuum_diversity=diversity), 1, quasars=quasars, z_true=z)
        continua = [survey.continuum(index) for index in range(400)]
        excess = np.array([c(3.5 * rest) / replace(c, lines=c.lines[:0])(3.5 * rest) - 1 for c in continua])
        return 0.05 * excess.sum(axis=1), 3e5 * (excess @ rest / excess.sum(axis=1) / 1549 - 1)

    width, velocity = lines(0)
    np.testing.assert_allclose(width, EMISSION_LINES[-1, 1], rtol=0.02)
    assert abs(velocity.mean()) < 100 and velocity.std() == pytest.approx(500, rel=0.15)
    assert np.log(lines(1)[0]).std() == pytest.approx(np.hypot(0.3, 0.2), rel=0.15)


def test_only_the_mocks_own_spectra_are_replaced(tmp_path):
    raw = write(tmp_path, "mock.forests=3")
    (raw / "notes.txt").write_text("mine")
    first = contents(raw / "spectra-16")
    write(tmp_path, "mock.forests=3", "mock.centre=90 0")
    assert not first.keys() & contents(raw).keys()
    assert {path.name for path in raw.iterdir()} == {"notes.txt", "spectra-16", "zcat.fits", "mean_flux.fits"}

    (raw / "spectra-16/spectra-16-7.fits").write_text("somebody's")
    before = contents(tmp_path)
    with pytest.raises(LyapxError, match="spectra-16-7.fits, which lyapx-mock did not write"):
        write(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["mock.survey=boss"], "need survey = desi"),
        (["mock.noise=0"], "noise above 0"),
        (["mock.realisations=2"], "one realisation"),
        (["mock.spectra=deltas/raw"], "inside input.deltas"),
        (["mock.spectra=.", "tracers.catalogue=zcat.fits", "mock.z_quasar=2.3 2.5"], "would replace"),
        (["mock.spectra=none", "mock.line_shift=0"], "needs mock.spectra"),
    ],
)
def test_bad_settings_are_refused(tmp_path, keys, message):
    with pytest.raises(LyapxError, match=message):
        write(tmp_path, *keys)
