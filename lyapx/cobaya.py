"""The likelihood of a run, for Cobaya. It needs the extra `lyapx[cobaya]`."""

from collections.abc import Sequence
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
from lyapx.maths.fitting.broadband import broadband_powers, without_broadband
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.cosmology import Cosmology
from lyapx.maths.theory.linear import LinearPower
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array
from lyapx.runtime import loader
from lyapx.tasks.fit import fitted_bands

GROWTH_WAVENUMBER = 0.1  # h/Mpc, where a theory code's growth is read


class ForestPower(Likelihood):
    """The bands that lyapx-fit would fit. Parameters that Cobaya does not set keep their [model] values.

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
        try:
            self._config = self._load_config()
            px_path = Path(self.px).expanduser() if self.px else None
            source = loader.current(self._config, px_path).source()
            self._spectrum = fitted_bands(self._config, Spectrum.of(source))
            if not self._spectrum.dof:
                raise LyapxError("the cuts in [fit] leave no band")
        except LyapxError as error:
            raise LoggedError(self.log, "%s", error) from None
        self._redshifts = source.measurement.window.z
        self.log.info("%s", self._spectrum)
        if self._config.fit.priors:
            self.log.warning("fit.priors is not applied: give priors in Cobaya's params block")

    def initialize_with_provider(self, provider: Any) -> None:
        """Marginalise the broadband terms, as lyapx-fit does if a BAO scale is free."""
        super().initialize_with_provider(provider)
        constant = provider.model.parameterization.constant_params()
        fixed = {name: constant[name] for name in self.input_params if name in constant}
        varied, options = set(self.input_params) - set(fixed), self._config.fit
        n_powers = broadband_powers(options.broadband, free=varied)
        self._spectrum = without_broadband(self._spectrum, n_powers=n_powers, prior=options.broadband_prior)
        self._bias_terms: Array | None = None
        if varied <= {"bias", "beta"} and not self.use_theory:
            self._bias_terms = _bias_terms(self._spectrum, self._spectrum.source.model.updated(**fixed))

    def get_can_support_params(self) -> list[str]:
        return list(self._spectrum.source.model.parameters)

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
        model = self._spectrum.source.model.updated(**parameters)
        if self._bias_terms is not None:
            residual = np.r_[1, model.bias**2 * model.beta ** np.arange(3)] @ self._bias_terms
            return -0.5 * float(residual @ residual)
        # Far from the data the non-linear term can overflow.
        with np.errstate(all="ignore"):
            value = self._spectrum.log_likelihood(self._with_theory(model) if self.use_theory else model)
        return value if np.isfinite(value) else -np.inf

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
        middle = len(z) // 2
        return replace(
            model, cosmology=_Tabulated(table=table), linear=LinearPower(k / h, power[middle], z[middle])
        )


def _bias_terms(spectrum: Spectrum, model: FluxPower) -> Array:
    """(4, dof) the whitened residual is their sum with the weights 1, b², b²β and b²β².

    A chain in b and β alone then evaluates no theory.
    """
    likelihood, predictor, betas = spectrum.likelihood, spectrum.source.predictor, [0.0, 1.0, 2.0]
    data = likelihood.residual(predictor(model.updated(bias=0.0)))
    changes = [likelihood.residual(predictor(model.updated(bias=1.0, beta=beta))) - data for beta in betas]
    return np.vstack([data, np.polynomial.polynomial.polyfit(betas, changes, 2)])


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
