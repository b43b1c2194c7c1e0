"""On mocks of a skewed flux: the bias of weights that follow it, the noise factor, and finding DLAs."""

import argparse
from dataclasses import replace

import numpy as np
from evidence import size, write_table
from forest_by_forest import cells_of, jackknife

from lyapx.files.models import default_flux_power
from lyapx.maths.bands import P1D_ROW, PAIR_ROWS, Bands
from lyapx.maths.estimator import driver
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.inference.prediction import predict
from lyapx.maths.mocks.gas import Gas
from lyapx.maths.mocks.recipe import BOSS, DESI
from lyapx.maths.mocks.survey import mock_forests
from lyapx.maths.preparation.absorbers import damped_transmission
from lyapx.maths.preparation.dla_finder import find_absorbers
from lyapx.maths.preparation.noise_coupling import flux_coupling
from lyapx.maths.preparation.noise_factor import fit_noise_factor
from lyapx.maths.preparation.noise_ratios import ratios_at_high_k, ratios_from_diff
from lyapx.maths.theory.p1d import pd2013

MODEL = default_flux_power()
GAS = Gas(MODEL, bounded=True)
BANDS = Bands(np.array([2.1, 2.6]), np.array([0, 0.001, 0.003, 0.006, 0.01, 0.015, 0.022]))
THETA = np.array([0, 0.001, 0.0025])
# Short forests in a crowded field measure Px well for little work.
FIELD = {
    "forests": size(500, tiny=40),
    "density": 400.0,
    "z_quasar": (2.45, 2.6),
    "rest_frame": (1110.0, 1200.0),
}
SMOOTHINGS = size((0, 1300, 3000, 10_000), tiny=(0, 1300))
ETA = 1.1


class Amplitude:
    """Of the model in some rows of a measurement, and its value with each region left out."""

    def __init__(self, measurement, rows):
        template = predict(measurement, MODEL)
        # The k∥ = 0 band belongs to the continuum, and the last takes what lies beyond it.
        is_fitted = np.tile((BANDS.k_par > 0) & (BANDS.k_par < BANDS.k_par[-1]), len(BANDS.z))
        information, total, changes = 0, 0, 0
        for row in np.atleast_1d(np.arange(len(THETA))[rows]):
            fisher, free = measurement.fisher[row], np.eye(BANDS.size)[:, ~is_fitted]
            shape = template[row] * is_fitted
            shape -= free @ np.linalg.pinv(free.T @ fisher @ free) @ free.T @ fisher @ shape
            by_region = measurement.region_information[:, row]
            share = by_region / np.maximum(by_region.sum(axis=0), 1e-300)
            information += shape @ fisher @ shape
            total += shape @ (measurement.gradient[row] + fisher @ measurement.fiducial[row])
            changes += (measurement.region_gradient[:, row] - share * measurement.gradient[row]) @ shape
        self.value, self.error = total / information, information**-0.5
        self.without_each = self.value - changes / information

    def percent_above(self, other):
        error = jackknife(self.without_each / other.without_each)
        return f"{100 * (self.value / other.value - 1):+.2f} ± {100 * error:.2f}"


def smoothing_table():
    basis = decompose(BANDS, PRESETS["default"])

    def amplitudes(forests, smoothing):
        options = {
            "basis": basis,
            "noise_smoothing": smoothing,
            "regions": size(30, tiny=4),
            "limit_k": False,
        }
        measurement = driver.measure(forests, BANDS, THETA, **options)
        return Amplitude(measurement, P1D_ROW), Amplitude(measurement, PAIR_ROWS)

    recipe = replace(BOSS, **FIELD)
    steady = amplitudes(mock_forests(recipe, GAS), 0)
    rows, figures = [], {}
    for counts, smoothings in ((False, SMOOTHINGS), (True, size((0, 3000), tiny=(0,)))):
        forests = mock_forests(replace(recipe, photon_noise=0.05, variance_from_counts=counts), GAS)
        figures["coupling_counts" if counts else "coupling"] = (
            f"{np.mean([*map(flux_coupling, forests)]):.2f}"
        )
        for smoothing in smoothings:
            p1d, px = amplitudes(forests, smoothing)
            biases = p1d.percent_above(steady[0]), px.percent_above(steady[1])
            label = "the noisy flux" if counts else "the true flux"
            rows.append([label if smoothing == 0 else "", f"{smoothing:g}", *biases])
    write_table("noise_smoothing", ["Variance from", "σ, km/s", "P1D, %", "Px, %"], rows, figures=figures)


def factor_of(rows):
    labels = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
    factor = fit_noise_factor(np.concatenate(rows), labels)
    return cells_of(factor.values, factor.errors, "{:.3f} ± {:.3f}")[0]


def factor_and_finder_tables():
    factors, found = [], []
    for name, recipe in (("BOSS", BOSS), ("DESI", DESI)):
        flaws = {"photon_noise": 0.05, "eta": ETA, "diff": True}
        forests = mock_forests(
            replace(recipe, forests=size(600, tiny=40), density=200.0, **flaws), GAS, seed=2
        )
        from_diff = [ratios_from_diff(f.wavelength, f.diff, f.noise, snr=1) for f in forests]
        from_delta = [ratios_at_high_k(forest, pd2013, snr=1) for forest in forests]
        factors.append([name, len(forests), factor_of(from_diff), factor_of(from_delta)])
        found += finder_rows(name, [replace(f, noise=ETA * f.noise) for f in forests if f.usable.sum() > 200])
    write_table("noise_factor", ["Like", "Forests", "From DIFF", "At high k∥"], factors)
    header = ["Like", "S/N", "Forests", "False", "Found at 20.5", "Found at 21.0", "Error of log N"]
    write_table("noise_finder", header, found)


def finder_rows(name, forests):
    """Each forest is searched as it is, and with one absorber of each column put into it."""
    rng, columns = np.random.default_rng(3), (20.5, 21.0)
    snr = np.array([np.mean(forest.noise[forest.usable] ** -0.5) for forest in forests])
    false, errors = np.zeros(len(forests)), np.full((len(forests), len(columns)), np.nan)
    for index, forest in enumerate(forests):
        false[index] = len(find_absorbers(forest, forest.usable, min_log_column=20.3)[0].z)
        z = rng.choice(forest.wavelength[forest.usable]) / 1215.67 - 1
        for number, column in enumerate(columns):
            passed = damped_transmission(forest.wavelength, z, column)
            # The absorber dims the noise too, which is made up for.
            noise = np.where(forest.usable, forest.noise, 0) * (1 - passed**2)
            flux = (1 + forest.delta) * passed + rng.normal(0, np.sqrt(noise))
            absorbed = replace(
                forest, delta=flux / passed.mean() - 1, noise=forest.noise / passed.mean() ** 2
            )
            seen, _ = find_absorbers(absorbed, forest.usable, min_log_column=20.3)
            if (is_near := np.abs(seen.z - z) < 0.01).any():
                errors[index, number] = seen.log_column[is_near][0] - column
    rows = []
    for label, chosen in (("below 1", snr < 1), ("1–2", (snr >= 1) & (snr < 2)), ("above 2", snr >= 2)):
        if np.isfinite(errors[chosen]).any():
            shares = (f"{share:.0%}" for share in np.isfinite(errors[chosen]).mean(axis=0))
            rms = np.sqrt(np.nanmean(errors[chosen] ** 2))
            rows.append([name, label, chosen.sum(), int(false[chosen].sum()), *shares, f"{rms:.2f}"])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["smoothing", "factor"])
    {"smoothing": smoothing_table, "factor": factor_and_finder_tables}[parser.parse_args().part]()


if __name__ == "__main__":
    main()
