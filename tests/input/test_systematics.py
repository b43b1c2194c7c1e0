"""Each contaminant biases a mock with its remedy off, and leaves it right with the remedy on.

The forests are independent, with a white P1D, so the Fisher matrix gives the errors exactly.
"""

from dataclasses import replace

import delta_files as df
import h5py
import numpy as np
import pytest
from scipy.special import chdtrc

from lyapx.files.px import read_px
from lyapx.maths.preparation.absorbers import damped_transmission
from lyapx.runtime.world import World
from lyapx.stages import convert, correlate, decompose, project

POWER = 20.0  # km/s
PIXEL = 299792.458 * np.log(10) * 2e-4
GRID = 10 ** (3.59 + 2e-4 * np.arange(80))
BINS = "bins.z=2.19 2.33", "bins.k_par=0 0.002 0.005 0.009", "bins.theta=0 0.002", "bins.k_par_limit=none"


def absorption(rng, power=POWER, sigma=100.0):
    """A white field on cells 9 times finer than the pixels, smoothed, then averaged over each pixel."""
    fine = rng.normal(0, np.sqrt(9 * power / PIXEL), 9 * 128)
    k = 2 * np.pi * np.fft.rfftfreq(len(fine), PIXEL / 9)
    return np.fft.irfft(np.fft.rfft(fine) * np.exp(-0.5 * (k * sigma) ** 2)).reshape(-1, 9).mean(axis=1)[:80]


def mock(count=200, seed=0, power=POWER, noise=0.01):
    rng = np.random.default_rng(seed)
    made = []
    for index in range(count):
        delta = absorption(rng, power) + rng.normal(0, np.sqrt(noise), 80)
        position = *rng.uniform(0, 0.025, 2), rng.uniform(2.4, 2.6)
        header = {"MEANRESO": 100.0, "PLATE": index % 3}
        made.append(df.Spectrum(index + 1, *position, GRID, delta, np.full(80, noise), header))
    return made, rng


@pytest.fixture(scope="module")
def measure(tmp_path_factory):
    """Runs the stages on some tables, in one folder so that all runs share a basis."""
    folder = tmp_path_factory.mktemp("systematics")
    (folder / "white").write_text("".join(f"{z} {k} {POWER}\n" for z in (1, 4) for k in (1e-5, 1e-2, 0.2)))
    common = (
        *BINS,
        f"weights.p1d={folder}/white",
        "errors.covariance=fisher",
        "errors.regions=2",
        "tiles.nside=1",
    )
    decompose.run(df.config_for(folder, *common), World())

    def run(made, *keys, layout=df.old_p1d, stages=(project, correlate)):
        df.write_tables(folder / "Delta/delta-1.fits", map(layout, made))
        for stage in stages:
            stage.run(df.config_for(folder, *common, *keys), World())
        return read_px(folder / "out/px.h5")

    run.folder = folder
    return run


def probability(measurement, row):
    """Of so large a χ² against the truth, which is the fiducial."""
    gradient = measurement.gradient[row]
    return chdtrc(len(gradient), gradient @ np.linalg.solve(measurement.fisher[row], gradient))


def assert_remedied(measure, made, row, *remedy, off=(), **options):
    bins = [] if row else ["bins.theta=0"]
    assert probability(measure(made, *bins, *off, **options), row) < 1e-6
    assert probability(measure(made, *bins, *remedy, **options), row) > 1e-3


@pytest.mark.parametrize("frame", ["observed", "rest_frame"])
def test_a_line_of_random_strength_is_marginalised(measure, tmp_path, frame):
    made, rng = mock(seed=1)
    axis = np.linspace(3900, 4000, 200) if frame == "observed" else np.linspace(1115, 1150, 200)
    shape = np.exp(-0.5 * np.linspace(-12, 12, 200) ** 2)
    for s in made:
        s.delta += rng.normal() * np.interp(GRID / (1 if frame == "observed" else 1 + s.z), axis, shape)
    np.savetxt(tmp_path / "line", np.c_[axis, shape])
    assert_remedied(measure, made, 0, f"systematics.{frame}_templates={tmp_path}/line")


def test_a_sky_line_is_masked(measure):
    made, rng = mock(seed=2)
    for s in made:
        s.delta[40:43] += rng.normal()
    assert_remedied(measure, made, 0, f"cuts.mask_observed={GRID[40]} {GRID[42]}")


def test_a_calibration_error_goes_with_the_mean_delta(measure):
    made, rng = mock(seed=3)
    error = absorption(rng, POWER / 3)
    assert_remedied(
        measure, [replace(s, delta=s.delta + error) for s in made], 1, "systematics.remove_mean_delta=1"
    )


def test_a_zero_sum_is_found_in_the_files_or_known_from_the_config(measure):
    made, _ = mock(count=20, seed=3)
    assert measure(made).zero_sum is None
    assert measure([replace(s, delta=1e-6 * (-1) ** s.id * made[0].delta) for s in made]).zero_sum is None
    stack = np.mean([s.delta for s in made], axis=0)
    stacked = [replace(s, delta=s.delta - stack) for s in made]
    all_pairs = "bins.theta=0 0.05"
    for forced in measure(stacked, all_pairs), measure(made, all_pairs, "systematics.remove_mean_delta=yes"):
        assert forced.n_pairs[1] == 20 * 19 / 2
        # The pairs' own Fisher matrix is the default preset's, which is right to 0.02σ.
        difference = (forced.on_nodes(forced.mean_of_all_pairs) - forced.power) / forced.error
        assert np.abs(difference[1]).max() < 0.02
    assert measure(stacked, "systematics.zero_sum=no").zero_sum is None


def test_sky_residuals_go_with_the_pairs_on_one_plate(measure):
    made, rng = mock(seed=4, power=POWER / 2)
    # Each plate holds neighbours, and its residual makes up half of the P1D.
    plates = [int(s.ra / 0.002) + 100 * int(s.dec / 0.002) for s in made]
    sky = {plate: absorption(rng, POWER / 2) for plate in plates}
    for s, plate in zip(made, plates, strict=True):
        s.delta += sky[plate]
        s.header["PLATE"] = plate
    assert probability(measure(made), 1) < 1e-6
    cured = measure(made, "systematics.exclude_same_plate=yes")
    assert probability(cured, 1) > 1e-3
    ra, dec = np.array([(s.ra, s.dec) for s in made]).T
    close = np.hypot(np.subtract.outer(ra, ra) * np.cos(dec), np.subtract.outer(dec, dec)) < 0.002
    assert cured.n_pairs[1] == np.sum(np.triu(close & np.not_equal.outer(plates, plates)))


def test_dlas_are_masked(measure, tmp_path):
    made, rng = mock(seed=5)
    catalogue = [(s.id, rng.uniform(2.2, 2.32), rng.uniform(20, 20.6)) for s in made[::2]]
    for s, (_, z, column) in zip(made[::2], catalogue, strict=True):
        flux = (1 + absorption(rng)) * damped_transmission(GRID, z, column)
        s.delta = flux - 1 + rng.normal(0, 0.1, 80)
    np.savetxt(tmp_path / "dlas", catalogue, fmt=["%d", "%f", "%f"])
    assert_remedied(measure, made, 0, f"cuts.dla_catalogue={tmp_path}/dlas")


def test_noise_that_follows_the_flux_is_smoothed_in_the_weights(measure):
    made, rng = mock(400, seed=6, noise=0)
    for s in made:
        s.noise = 0.1 * (1 + 0.98 * np.tanh(s.delta / 0.1))
        s.delta = s.delta + rng.normal(0, np.sqrt(s.noise))
    assert_remedied(measure, made, 0, off=["weights.noise_smoothing=0"])


def test_a_wrong_var_lss_mod_ruins_p1d(measure, tmp_path):
    made, _ = mock(seed=7, noise=0.05)
    for s in made:
        s.header = {}
    keys = f"input.attributes={df.write_attributes(tmp_path)}", "input.resolution=100"
    off, on = ([*keys, f"input.var_lss_mod={mod}"] for mod in (1, 7.5))
    assert_remedied(measure, made, 0, *on, off=off, layout=lambda s: df.old_bao(s, 7.5))


def test_an_asymmetric_resolution_matrix_recovers_the_input_and_its_transpose_does_not(measure):
    """Two sight lines see one field through kernels that lean opposite ways, so Px = P1D."""
    made, rng = mock(120, seed=8)
    offset, matrices = np.subtract.outer(np.arange(90), np.arange(90)), {}
    for pair in range(60):
        field = rng.normal(0, np.sqrt(POWER / PIXEL), 90)
        for s, lean in zip(made[2 * pair : 2 * pair + 2], (-0.7, 0.7), strict=True):
            centre = lean * np.linspace(0.7, 1.3, 90)[:, None]
            matrix = np.exp(-0.5 * ((offset - centre) / 0.7) ** 2) * (abs(offset) <= 5)
            matrices[s.id] = matrix / matrix.sum(axis=1, keepdims=True)
            s.delta = (matrices[s.id] @ field)[5:85] + rng.normal(0, 0.1, 80)
            s.ra, s.dec = 0.01 * pair, 0.001 * lean

    def probabilities(transposed):
        def layout(s):
            header, columns = df.old_p1d(s)
            matrix = matrices[s.id].T if transposed else matrices[s.id]
            return header, columns | {"RESOMAT": np.array([matrix[j - 5 : j + 6, j] for j in range(5, 85)])}

        result = measure(made, layout=layout)
        # The last band takes up what lies beyond it. One field seen twice doubles the variance.
        judged = np.arange(8) % 4 < 3
        residuals = result.power.reshape(2, 8)[:, judged] - POWER
        covariances = 2 * result.inverse_fisher[0][:, judged][:, :, judged]
        return [chdtrc(6, r @ np.linalg.solve(c, r)) for r, c in zip(residuals, covariances, strict=True)]

    assert min(probabilities(transposed=False)) > 1e-3
    assert probabilities(transposed=True)[1] < 1e-6


def test_metal_power_from_a_side_band_is_subtracted_with_its_errors(measure, tmp_path):
    side = [replace(s, z=2.0, id=s.id + 1000) for s in mock(seed=9)[0]]
    metals = measure(side, "cuts.rest_frame=1270 1380")
    (measure.folder / "out/px.h5").rename(tmp_path / "side.h5")
    made, _ = mock(seed=10, power=2 * POWER)
    keys = f"systematics.sideband={tmp_path}/side.h5", "bins.k_perp=0 500"
    raw = measure(made, *keys, stages=(project, correlate, convert))
    with h5py.File(measure.folder / "out/p3d.h5") as file:
        power, error = file["px/power"][0, :, 1:-1], file["px/error"][0, :, 1:-1]
    assert probability(raw, 0) < 1e-6
    np.testing.assert_allclose(error, np.hypot(raw.error[0], metals.error[0])[:, 1:-1], rtol=0.02)
    # F assumes the fiducial power, but the forests have twice that, and so four times the variance.
    inner = np.ix_([1, 2, 5, 6], [1, 2, 5, 6])
    covariance = (4 * raw.inverse_fisher[0][0] + metals.inverse_fisher[0][0])[inner]
    for residual, is_right in ((power - POWER, True), (raw.power[0, :, 1:-1] - POWER, False)):
        assert (
            chdtrc(4, residual.ravel() @ np.linalg.solve(covariance, residual.ravel())) > 1e-3
        ) == is_right


def test_bands_beyond_the_nyquist_frequency_are_not_measured(tmp_path):
    df.write_tables(tmp_path / "Delta/delta-1.fits", map(df.old_p1d, mock(20)[0]))
    config = df.config_for(tmp_path, *BINS, "bins.k_par=0 0.01 0.02 0.026 0.03", "bins.theta=0")
    for stage in (decompose, project, correlate):
        stage.run(config, World())
    result = read_px(tmp_path / "out/px.h5")
    np.testing.assert_array_equal(np.isnan(result.power[0, 0, 1:]), result.bands.k_par[1:] > np.pi / PIXEL)


def test_the_blinding_tag_and_the_dropped_count_reach_the_outputs(measure):
    made = [replace(s, header=s.header | {"BLINDING": "desi_dr3"}) for s in mock(60)[0]]
    made[0] = made[0].rows(slice(5))
    measure(made, "input.allow_blinded=yes", "bins.k_perp=0 500", stages=(project, correlate, convert))
    paths = [path for path in (measure.folder / "out").rglob("*.h5") if path.name != "basis.h5"]
    assert {"index.h5", "px.h5", "p3d.h5"} < {path.name for path in paths}
    for path in paths:
        with h5py.File(path) as file:
            assert file.attrs["blinding"] == "desi_dr3"
            if path.name == "px.h5":
                assert file.attrs["dropped"] == '{"too few unmasked pixels in the file": 1}'
