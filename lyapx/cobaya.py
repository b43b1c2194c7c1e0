"""The likelihood of a run, for Cobaya. It needs the extra `lyapx[cobaya]`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.log import LoggedError
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from lyapx.errors import LyapxError
from lyapx.files.config import Config, load_config
from lyapx.files.models import load_theory
from lyapx.maths.fitting.chi_square import ChiSquare, sum_of_squares
from lyapx.maths.fitting.fit import has_p1d
from lyapx.maths.fitting.parameters import AUTO, FreeParameter, chosen_names, free_parameters
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array
from lyapx.runtime import loader
from lyapx.tasks.fit import fitted_bands

GROWTH_WAVENUMBER = 0.1  # h/Mpc, where a theory code's growth is read
# The gas of a metal line is at another redshift than the forest's. A theory code's background is also read at
# these multiples of the lowest 1 + z and of the highest.
BELOW_THE_BANDS, ABOVE_THE_BANDS = np.linspace(0.76, 0.97, 8), np.array([1.03])


class ForestPower(Likelihood):
    """The χ² of lyapx-fit, without the priors of the parameters that Cobaya samples.

    The linear parameters of [fit] are marginalised, unless Cobaya sets them. Any other that Cobaya does not
    set keeps its value from [model].

    Attributes:
        config: The run's INI file.
        overrides: Settings to change, each as "section.key=value".
        px: A px.h5 to use in place of the run's, such as a sum from lyapx-combine.
        use_theory: Whether the linear power, distances and growth come from a theory code, such as CAMB.
        theory_k_max: How far that code computes the power, in 1/Mpc. A power law continues it.
    """

    config: str = ""
    overrides: Sequence[str] = ()
    px: str | None = None
    use_theory: bool = False
    theory_k_max: float = 20.0

    def initialize(self) -> None:
        with self._reported():
            self._config = self._load_config()
            self._theory = load_theory(self._config)
            if self.use_theory and not isinstance(self._theory, FluxPower):
                raise LyapxError("use_theory changes the built-in model, so it cannot go with model.theory")
            px_path = Path(self.px).expanduser() if self.px else None
            source = loader.current(self._config, px_path).source()
            self._spectrum = fitted_bands(self._config, Spectrum.of(source))
        self._n_z = len(source.measurement.bands.z)
        z = source.measurement.window.z
        self._redshifts = np.r_[(1 + z[0]) * BELOW_THE_BANDS - 1, z, (1 + z[-1]) * ABOVE_THE_BANDS - 1]
        self._redshifts = self._redshifts[self._redshifts > 0]
        self._middle = np.searchsorted(self._redshifts, z[len(z) // 2])
        self.log.info("%s", self._spectrum)

    def initialize_with_provider(self, provider: Any) -> None:
        """Only now is it known which parameters vary, and so what is to be marginalised."""
        super().initialize_with_provider(provider)
        constant = provider.model.parameterization.constant_params()
        fixed = {name: constant[name] for name in self.input_params if name in constant}
        sampled = set(self.input_params) - set(fixed)
        with self._reported():
            self._chi_square = self._build(self._theory.updated(**fixed), sampled)
        self._bias_terms = None
        if sampled <= {"bias", "beta"} and isinstance(self._theory, FluxPower) and not self.use_theory:
            self._bias_terms = _bias_terms(self._chi_square)

    def get_can_support_params(self) -> list[str]:
        names = self._theory.parameter_names
        _, at_each_z = self._theory.freed(names, n_z=self._n_z)
        return list(dict.fromkeys([*names, *at_each_z]))

    def get_requirements(self) -> dict[str, Any]:
        if not self.use_theory:
            return {}
        z = {"z": self._redshifts}
        power = z | {"k_max": self.theory_k_max, "nonlinear": False, "vars_pairs": [("delta_nonu",) * 2]}
        return {
            "Pk_grid": power,
            "Hubble": {"z": np.r_[0.0, self._redshifts]},
            "angular_diameter_distance": z,
        }

    def logp(self, _derived: dict | None = None, **parameters: float) -> float:
        theory = self._chi_square.theory.updated(**parameters)
        if self._bias_terms is not None:
            weights = _monomials(theory.parameters["bias"], theory.parameters["beta"])
            return -0.5 * sum_of_squares(weights @ self._bias_terms)
        if self.use_theory:
            assert isinstance(theory, FluxPower)
            theory = self._with_theory(theory)
        return -0.5 * sum_of_squares(self._chi_square.residual_of(theory))

    @contextmanager
    def _reported(self) -> Iterator[None]:
        """Cobaya prints its own errors without a traceback."""
        try:
            yield
        except LyapxError as error:
            raise LoggedError(self.log, "%s", error) from None

    def _build(self, theory: Theory, sampled: set[str]) -> ChiSquare:
        options, spectrum = self._config.fit, self._spectrum
        _, ours = theory.freed(self.input_params, n_z=self._n_z)
        names = chosen_names(
            theory,
            options.parameters or [AUTO],
            spectra=spectrum.spectra,
            has_p1d=has_p1d(spectrum),
            tracer_names=options.tracer_parameters,
        )
        _, of_fit = free_parameters(
            theory,
            [*names, *ours],
            n_z=self._n_z,
            priors=options.priors_by_name,
            bounds=options.bounds_by_name,
        )
        others = [parameter for parameter in of_fit if parameter.name not in ours]
        linear = [parameter for parameter in others if parameter.is_marginalised]
        if linear:
            self.log.info("marginalised analytically: %s", _names(linear))
        if held := [parameter for parameter in others if not parameter.is_marginalised]:
            self.log.warning("lyapx-fit would vary %s, which keep their values from [model]", _names(held))
        with_priors = [
            p for p in of_fit if p.name in sampled and (p.prior or p.name in options.bounds_by_name)
        ]
        if with_priors:
            self.log.warning(
                "the priors that fit.priors, fit.bounds or model.preset give to %s are not applied: "
                "give priors in Cobaya's params block",
                _names(with_priors),
            )
        varied = [FreeParameter(name, theory.parameter(name).value) for name in sorted(sampled)]
        return ChiSquare.of(
            spectrum,
            theory.updated(**{parameter.name: parameter.start for parameter in linear}),
            [*varied, *linear],
            broadband=options.broadband,
            broadband_prior=options.broadband_prior,
        )

    def _load_config(self) -> Config:
        if not self.config:
            raise LyapxError("the option `config` must name the INI file of a run")
        overrides = [self.overrides] if isinstance(self.overrides, str) else list(self.overrides or ())
        return load_config(Path(self.config).expanduser(), overrides)

    def _with_theory(self, model: FluxPower) -> FluxPower:
        """The model on the theory code's background, with its power of baryons and cold dark matter."""
        z = self._redshifts
        h = self.provider.get_Hubble(0.0)[0] / 100
        k, all_z, power = self.provider.get_Pk_grid(("delta_nonu",) * 2, nonlinear=False)
        power = power[np.abs(all_z - z[:, None]).argmin(axis=1)] * h**3
        growth = np.sqrt(power[:, np.searchsorted(k / h, GROWTH_WAVENUMBER)])
        distance = self.provider.get_angular_diameter_distance(z) * (1 + z) * h
        table = CubicSpline(z, [self.provider.get_Hubble(z) / h, distance, growth], axis=1)
        linear = LinearPower(k / h, power[self._middle], z[self._middle])
        return replace(model, cosmology=_Tabulated(table=table), linear=linear)


def _bias_terms(chi_square: ChiSquare) -> Array | None:
    """(6, M) the residual is their sum with the weights `_monomials`. None if the theory is not of that form.

    A chain in b and β alone then evaluates no theory.
    """
    points = [(bias, beta) for bias in (-0.2, -0.1, 0.15) for beta in (0.0, 1.0, 2.5)]
    weights = np.array([_monomials(bias, beta) for bias, beta in points])
    residuals = np.array(
        [chi_square.residual_of(chi_square.theory.updated(bias=b, beta=beta)) for b, beta in points]
    )
    terms = np.linalg.pinv(weights) @ residuals
    is_exact = np.linalg.norm(weights @ terms - residuals) < 1e-9 * np.linalg.norm(residuals)
    return terms if is_exact else None


def _monomials(bias: float, beta: float) -> Array:
    """Those of a quadratic in b and bβ."""
    velocity_bias = bias * beta
    return np.array([1, bias, velocity_bias, bias**2, bias * velocity_bias, velocity_bias**2])


def _names(parameters: Sequence[FreeParameter]) -> str:
    return ", ".join(parameter.name for parameter in parameters)


@dataclass(frozen=True)
class _Tabulated(Cosmology):
    """H, D_M and the growth factor (in any normalisation), from a spline in z."""

    table: CubicSpline = field(kw_only=True)

    def hubble(self, z: ArrayLike) -> Array:
        return self.table(z)[0]

    def comoving_distance(self, z: ArrayLike) -> Array:
        return self.table(z)[1]

    def growth(self, z: ArrayLike) -> Array:
        return self.table(z)[2]
