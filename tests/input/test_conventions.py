"""Choices of the writers that no file records, and columns that settle them."""

from dataclasses import replace

import delta_files as df
import fitsio
import numpy as np
import pytest
from delta_files import assert_same, read, read_tables
from scipy.interpolate import interp1d

from lyapx.errors import LyapxError
from lyapx.files.deltas.origin import find_origin
from lyapx.files.deltas.reading import read_forests

KEYS = "input.resolution=40", "weights.continuum_order=1"
NODES = np.geomspace(3600, 5500, 20)


def realistic_spectra(count=40, faintest=2.0):
    """Noise that varies slowly, with 5% of scatter from pixel to pixel."""
    rng, made = np.random.default_rng(3), df.spectra(count, pixels=400)
    for s in made:
        level = faintest * np.exp(rng.uniform(-4, 0))
        s.noise = level * (4000 / s.wavelength) ** 3 * rng.normal(1, 0.05, 400)
    return made


def faults_of_first_release(folder, *keys):
    config = df.config_for(folder, *KEYS, *keys)
    return next(
        read_forests(folder / "Delta/delta-1.fits", find_origin(folder / "Delta"), config)
    ).misread_before


def write_weights(folder, made, kind, mod, with_ivar=False):
    functions = {
        "ETA": 1.1 + 0.05 * np.sin(np.arange(20)),
        "VAR_LSS": df.var_lss(NODES),
        "FUDGE": df.fudge(NODES),
    }
    df.write_attributes(folder, LOGLAM=np.log10(NODES), **functions)
    tables = []
    for s in made:
        eta, var_lss, fudge = interp1d(np.log10(NODES), list(functions.values()), kind)(
            np.log10(s.wavelength)
        )
        header, columns = df.old_bao(s)
        columns["WEIGHT"] = 1 / (s.noise + mod * var_lss + fudge * eta / s.noise)
        if with_ivar:
            columns["IVAR"] = eta / (s.noise * (s.continuum * df.stack(s.wavelength)) ** 2)
        tables.append((header, columns))
    df.write_tables(folder / "Delta/delta-1.fits", tables)


@pytest.mark.parametrize("with_ivar", [False, True])
@pytest.mark.parametrize("mod", [1, 7.5])
@pytest.mark.parametrize("kind", ["cubic", "nearest"])
def test_the_weights_tell_the_nearest_node_from_a_spline(tmp_path, caplog, kind, mod, with_ivar):
    made = realistic_spectra()
    write_weights(tmp_path, made, kind, mod, with_ivar)
    assert_same(read(tmp_path, *KEYS, f"input.var_lss_mod={mod}")[1], made)
    assert "WARNING" not in caplog.text
    assert bool(faults_of_first_release(tmp_path, f"input.var_lss_mod={mod}")) == (kind == "nearest")


def test_weights_that_cannot_tell_give_a_warning_and_a_key_settles_it(tmp_path, caplog):
    made = df.spectra(3)
    write_weights(tmp_path, made, "nearest", 7.5)
    keys = *KEYS, "input.var_lss_mod=7.5"
    assert_same(read(tmp_path, *keys, "input.variance_interpolation=nearest")[1], made)
    assert "WARNING" not in caplog.text
    read(tmp_path, *keys)
    assert "Set input.variance_interpolation" in caplog.text


def bao_table(s, in_delta, in_weight):
    header, columns = df.bao(s)
    pipeline = s.noise / df.eta(s.wavelength)
    squared = df.stack(s.wavelength) ** 2
    flux_variance = pipeline * s.continuum**2 * (squared if in_delta else 1)
    seen = flux_variance / s.continuum**2 / (squared if in_weight else 1)
    weight = replace(s, noise=seen * df.eta(s.wavelength)).weight()
    return header, columns | {"IVAR": 1 / flux_variance, "WEIGHT": weight}


def write_ini(folder, applied, kind="Dr16ExpectedFlux"):
    (folder / ".config.ini").write_text(
        f"[expected flux]\ntype = {kind}\nforce stack delta to zero = {applied}\n"
    )


@pytest.mark.parametrize("has_ini", [False, True])
@pytest.mark.parametrize("applied", [False, True])
def test_the_stack_enters_the_noise_only_if_it_was_applied(tmp_path, applied, has_ini):
    made = df.spectra()
    df.write_attributes(tmp_path)
    if has_ini:
        write_ini(tmp_path, applied)
    assert_same(read_tables(tmp_path, [bao_table(s, applied, applied) for s in made], *KEYS)[1], made)
    assert bool(faults_of_first_release(tmp_path)) != applied


@pytest.mark.parametrize("applied", [False, True])
def test_an_ini_that_contradicts_the_weights_is_refused(tmp_path, applied):
    df.write_attributes(tmp_path)
    write_ini(tmp_path, not applied)
    with pytest.raises(LyapxError, match=f"force stack delta to zero` = {not applied}, but WEIGHT"):
        read_tables(tmp_path, [bao_table(s, applied, applied) for s in df.spectra()], *KEYS)


@pytest.mark.parametrize("route", ["auto", "weights"])
def test_with_true_continua_the_stack_can_be_in_delta_and_not_in_the_weights(tmp_path, route):
    made, tables = df.spectra(), []
    df.write_attributes(tmp_path, ETA=None, FUDGE=None)
    write_ini(tmp_path, True, "TrueContinuum")
    for s in made:
        header, columns = df.bao(s)
        seen = s.noise * df.stack(s.wavelength) ** 2
        weights = {"IVAR": 1 / (seen * s.continuum**2), "WEIGHT": 1 / (seen + df.var_lss(s.wavelength))}
        tables.append((header, columns | weights))
    forests = read_tables(tmp_path, tables, "input.resolution=40", f"input.noise={route}")[1]
    assert_same(forests, made)
    assert forests[0].continuum_order is None


def qsonic_tables(made, ivar_factor):
    for s in made:
        header, columns = df.qsonic(s)
        yield header, columns | {"IVAR": ivar_factor(s) / s.noise}


def test_qsonics_eta_is_applied_once(tmp_path):
    made = realistic_spectra(10)
    df.write_qsonic_attributes(tmp_path / "Delta")
    assert_same(read_tables(tmp_path, map(df.qsonic, made), *KEYS)[1], made)
    assert not faults_of_first_release(tmp_path)
    assert_same(read_tables(tmp_path, qsonic_tables(made, lambda s: 1), *KEYS)[1], made)
    assert faults_of_first_release(tmp_path) == ("it applied η twice",)
    with pytest.raises(LyapxError, match="WEIGHT contradicts IVAR, whether or not"):
        read_tables(tmp_path, qsonic_tables(made, lambda s: 2), *KEYS)


def test_an_ivar_in_flux_units_is_not_taken_for_that_of_a_p1d_table(tmp_path):
    tables = [df.bao(replace(s, header={"MEANRESO": 50.0})) for s in realistic_spectra(3, faintest=30)]
    df.write_attributes(tmp_path)
    with pytest.raises(LyapxError, match="1/WEIGHT is below the noise"):
        read_tables(tmp_path, tables)
    assert_same(read(tmp_path, "input.noise=flux_ivar")[1], realistic_spectra(3, faintest=30))


def own_variances(s):
    functions = {"ETA": df.eta, "VAR_LSS": df.var_lss, "FUDGE": df.fudge}
    columns = {name: function(s.wavelength) for name, function in functions.items()}
    return columns | {"VAR_PIPE": s.noise / columns["ETA"]}


@pytest.mark.parametrize("layout", [df.bao, df.old_bao])
def test_variance_columns_need_no_other_file(tmp_path, layout):
    def tables(**changes):
        return [(layout(s)[0], layout(s, 7.5)[1] | own_variances(s) | changes) for s in made]

    made = df.spectra()
    assert_same(read_tables(tmp_path, tables(), *KEYS)[1], made)
    without = tables(VAR_PIPE=None, IVAR=None)
    assert_same(read_tables(tmp_path, without, *KEYS, "input.var_lss_mod=7.5")[1], made)
    with pytest.raises(LyapxError, match="WEIGHT contradicts the noise from VAR_PIPE"):
        read_tables(tmp_path, tables(ETA=np.full(60, 2.0)), *KEYS)
    # They take the place of an attributes file, even of a wrong one.
    df.write_attributes(tmp_path, ETA=np.ones(5))
    assert_same(read_tables(tmp_path, tables(), *KEYS)[1], made)


def test_variance_images_by_forest_or_by_wavelength(tmp_path):
    made = df.spectra()
    pipeline = np.full((3, len(df.LINEAR)), np.nan)
    for row, s in zip(pipeline, made, strict=True):
        row[df.LINEAR.searchsorted(s.wavelength)] = own_variances(s)["VAR_PIPE"]
    images = {"VAR_PIPE": pipeline, "ETA": np.tile(df.eta(df.LINEAR), (3, 1))}
    images |= {"VAR_LSS": df.var_lss(df.LINEAR), "FUDGE": df.fudge(df.LINEAR)}
    with fitsio.FITS(df.write_images(tmp_path / "Delta/delta-1.fits", made, mod=7.5), "rw") as file:
        for name, image in images.items():
            file.write(image, extname=name)
    assert_same(read(tmp_path, *KEYS)[1], made)
