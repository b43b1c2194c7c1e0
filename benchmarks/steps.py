"""The steps of ``make validate``: every command that writes a table of the manual."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One run of a script.

    Attributes:
        command: A script in benchmarks/ and its arguments. WORK stands for a scratch folder, and
            $LYAPX_TEST_DATA and $LYAPX_WRITERS for those folders.
        tables: The names of the tables that it writes, with spaces between them.
        minutes: The CPU time to expect.
        also_needs: Variables that the script reads by itself.
        alone: It measures time, so nothing runs beside it. Such steps run last, in the order of STEPS.
        shares: An earlier step whose WORK it uses. Both must run alone.
        own_target: It runs only when it is named.
    """

    name: str
    command: str
    tables: str
    minutes: float
    also_needs: tuple[str, ...] = ()
    alone: bool = False
    shares: str | None = None
    own_target: bool = False

    @property
    def needs(self) -> list[str]:
        """The environment variables without which it is skipped."""
        return sorted({*re.findall(r"\$(\w+)", self.command), *self.also_needs})

    @property
    def folder(self) -> str:
        return self.shares or self.name

    @property
    def typed(self) -> str:
        """The command as a reader would type it, and as the stamp of its tables has it."""
        return f"python benchmarks/{self.command}"


DATA = "$LYAPX_TEST_DATA/data"

STEPS = [
    # The estimator
    Step("accuracy_dense", "validation/accuracy.py", "accuracy_dense", 0.4),
    Step("accuracy_real", "validation/accuracy.py $LYAPX_TEST_DATA/reference", "accuracy_real", 1.5),
    Step("p1d_chi2", "validation/p1d_chi2.py", "accuracy_p1d", 3),
    Step("local_weights", "validation/local_weights.py WORK", "local_weights local_weights_sum", 13),
    # Fits
    Step("bias", "validation/bias.py WORK", "bias_other_truth", 3.5),
    Step(
        "noise_free",
        f"validation/noise_free.py WORK {DATA}/desi_petal/desi-positioners.csv",
        "noise_free_fits noise_free_beyond noise_free_terms noise_free_bands",
        20,
    ),
    Step("bao_bins", "validation/bao_bins.py", "bao_bins", 1),
    Step("forecast", "validation/forecast.py WORK", "forecast forecast_patches", 5),
    Step("blinding", "validation/blinding.py", "blinding", 0.3),
    Step(
        "sherwood",
        f"validation/sherwood.py {DATA}/sherwood",
        "sherwood_free sherwood_fixed sherwood_haloes",
        0.5,
    ),
    # Mocks
    Step("mock_covariance", "validation/mock_covariance.py", "mock_covariance", 0.3),
    Step("mock_quasars", "validation/mock_quasars.py", "mock_quasars", 2.5),
    # Tracers
    Step("real_galaxies", f"validation/real_galaxies.py WORK {DATA}", "real_galaxies", 0.5),
    Step("quasars", "validation/tracers.py WORK quasars", "tracers_quasars_errors tracers_quasars_fit", 12),
    Step(
        "galaxies", "validation/tracers.py WORK galaxies", "tracers_galaxies_errors tracers_galaxies_fit", 3
    ),
    # Contaminated mocks
    Step("mock_gas", "validation/mock_gas.py", "mock_gas", 2.5),
    Step("contaminated", "validation/contaminated.py WORK", "contaminated contaminated_nulls", 45),
    Step(
        "contaminated_desi",
        "validation/contaminated.py WORK --desi-noise --mocks 8",
        "contaminated_desi_nulls",
        23,
    ),
    # Continuum fits
    Step(
        "continuum",
        "validation/continuum.py WORK",
        "continuum_writers continuum_bias continuum_parts continuum_zero_sum continuum_redshifts "
        "continuum_angles",
        62,
        also_needs=("LYAPX_WRITERS",),
        own_target=True,
    ),
    # Real spectra
    Step("real_data", f"validation/real_data.py WORK {DATA}", "real_data_layouts", 0.7),
    Step(
        "real_p1d",
        f"validation/real_p1d.py WORK {DATA} $LYAPX_WRITERS/picca/bin/picca_Pk1D.py",
        "real_data_noise real_data_leads real_data_changes real_data_samples real_data_picca",
        1.4,
    ),
    Step("real_px", f"validation/real_px.py WORK {DATA}", "real_data_bias", 0.7),
    Step("noise_smoothing", "validation/noise_mocks.py smoothing", "noise_smoothing", 1.7),
    Step("noise_factor", "validation/noise_mocks.py factor", "noise_factor noise_finder", 0.7),
    # Error bars
    Step("errors", "validation/errors.py WORK", "errors_kinds", 3.5),
    Step("errors_p1d", "validation/p1d_errors.py WORK", "errors_p1d", 3),
    Step("errors_uneven", "validation/uneven_errors.py WORK uneven", "errors_uneven", 5),
    Step("errors_quiet", "validation/uneven_errors.py WORK quiet", "errors_quiet", 2.5),
    Step("third_order", "validation/third_order.py", "errors_third_order", 2),
    Step("errors_cost", "validation/resampling_cost.py", "errors_cost", 1),
    Step("real_null", f"validation/real_errors.py WORK {DATA} null", "real_errors_null", 1),
    Step("real_chi2", f"validation/real_errors.py WORK {DATA} px", "real_errors_px real_errors_fitted", 1.5),
    Step("real_shuffled", f"validation/real_errors.py WORK {DATA} galaxies", "real_errors_galaxies", 1),
    # Time, memory and disk
    Step("speed", "speed.py WORK surveys", "speed_surveys speed_tracers", 5.5, alone=True),
    Step("speed_settings", "speed.py WORK settings", "speed_settings", 4, alone=True, shares="speed"),
    Step(
        "speed_picca",
        "speed.py WORK picca $LYAPX_WRITERS/picca/bin/picca_cf.py",
        "speed_picca",
        1.5,
        alone=True,
        shares="speed",
    ),
    Step("speed_small", f"speed.py WORK small {DATA}/boss_p1d", "speed_small", 0.6, alone=True),
    Step("speed_likelihood", "likelihood.py", "speed_likelihood", 0.5, alone=True),
    Step("speed_joint", "joint_likelihood.py", "speed_joint", 2, alone=True),
    Step("scaling", "scaling.py", "scaling", 1, alone=True),
    Step("boss", "all_of_boss.py WORK", "speed_boss bias_paper", 32, alone=True, own_target=True),
    Step(
        "desi_dr2",
        "desi_dr2.py WORK",
        "desi_dr2 desi_dr2_fit desi_dr2_weights",
        180,
        alone=True,
        own_target=True,
    ),
]
