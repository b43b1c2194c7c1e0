"""cuts.find_dlas, on skewed forests with absorbers of known redshift and column."""

from dataclasses import replace

import delta_files as df
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from lyapx.maths.preparation.absorbers import damped_transmission
from lyapx.maths.preparation.dla_finder import find_absorbers

GRID = df.LOGARITHMIC[300:850]


def observe(columns, seed=0):
    """A spectrum for each log10 N_HI, with its flux divided by its own mean; and the absorbers' redshifts."""
    rng, made = np.random.default_rng(seed), []
    redshifts = rng.uniform(GRID[60], GRID[-60], len(columns)) / 1215.67 - 1
    for index, (z, column) in enumerate(zip(redshifts, columns, strict=True)):
        depth = 0.12 * np.exp(gaussian_filter1d(rng.normal(0, 3.5, len(GRID)), 1.5))
        forest = gaussian_filter1d(np.exp(-depth), 1)
        flux = forest * damped_transmission(GRID, z, column)
        delta = flux / flux.mean() - 1 + rng.normal(0, 0.25, len(GRID))
        made.append(df.Spectrum(index + 1, 0.01 * index, 0, 2.65, GRID, delta, np.full(len(GRID), 0.25**2)))
    return made, redshifts


def test_dlas_are_found_where_they_are_and_not_in_clean_forests(tmp_path):
    columns = np.r_[np.linspace(20.5, 21.5, 20), np.zeros(40)]
    made, redshifts = observe(columns)
    forests = df.read_tables(tmp_path, map(df.old_p1d, made))[1]
    found = [find_absorbers(forest, forest.usable, min_log_column=20.2)[0] for forest in forests]
    assert [len(each.z) for each in found] == [1] * 20 + [0] * 40
    z, column = np.array([(each.z[0], each.log_column[0]) for each in found[:20]]).T
    assert np.std(3e5 * (z - redshifts[:20]) / (1 + z)) < 200
    assert abs(np.mean(column - columns[:20])) < 0.08 and np.std(column - columns[:20]) < 0.15


def test_they_are_masked_and_the_continuum_is_put_right(tmp_path, caplog):
    caplog.set_level("INFO", "lyapx")
    made, redshifts = observe(np.full(20, 21.2), seed=1)
    forests = df.read_tables(tmp_path, map(df.old_p1d, made), "cuts.find_dlas=20.3")[1]
    assert "DLAs: found 20 in 20 forests" in caplog.text
    for forest, z in zip(forests, redshifts, strict=True):
        assert damped_transmission(forest.wavelength[forest.usable], z, 21.2).min() > 0.55
    # The continuum that was fitted through such an absorber is 17% too low.
    assert np.concatenate([f.delta[f.usable] for f in forests]).mean() == pytest.approx(0, abs=0.02)


def test_a_catalogued_absorber_is_not_found_again(tmp_path, caplog):
    caplog.set_level("INFO", "lyapx")
    made, redshifts = observe([21.0, 21.0], seed=2)
    (tmp_path / "dlas").write_text(f"1 {redshifts[0]} 21.0\n")
    made.append(replace(made[0], id=3, dec=0.1, delta=0 * GRID).rows(slice(25)))
    df.read_tables(
        tmp_path, map(df.old_p1d, made), "cuts.find_dlas=20.3", f"cuts.dla_catalogue={tmp_path}/dlas"
    )
    assert "DLAs: found 1 in 1 forests" in caplog.text
