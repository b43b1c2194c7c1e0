"""χ² minimised over the other parameters: profiles of one parameter, and scans over the BAO scales."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from lyapx.errors import LyapxError
from lyapx.maths.fitting.chi_square import ChiSquare
from lyapx.maths.fitting.minimum import Ticker, minimise_others
from lyapx.maths.fitting.scales import moved_parts
from lyapx.maths.theory.p3d import FluxPower
from lyapx.maths.units import Array

# A profile runs to 3σ on each side, in steps of about half of one.
PROFILE_CHI2, PROFILE_STEP, MAX_PROFILE_STEPS = 9.0, 0.5, 20
# A scan has this many points on each axis, over this many errors on each side of the best fit.
SCAN_POINTS, SCAN_REACH = 15, 4.0
# A point that beats the best fit by this much χ² shows that to be a local minimum.
BETTER_CHI2 = 0.1


@dataclass(frozen=True, eq=False)
class Profile:
    """χ² along one parameter, above that of the best fit.

    Attributes:
        values: Increasing, with the best fit among them.
        delta_chi2: NaN where the minimisation failed.
    """

    name: str
    values: Array
    delta_chi2: Array

    def interval(self, sigmas: float = 1.0) -> tuple[float, float]:
        """Where χ² first rises by sigmas² on each side of its lowest point. NaN if it does not."""
        known = np.isfinite(self.delta_chi2)
        values, rise = self.values[known], self.delta_chi2[known]
        lowest = np.argmin(rise)
        # The root of the rise is linear in the value for a Gaussian.
        root = np.sqrt(rise - rise[lowest])
        below = _crossing(values[lowest::-1], root[lowest::-1], sigmas)
        above = _crossing(values[lowest:], root[lowest:], sigmas)
        return below, above

    @property
    def warnings(self) -> list[str]:
        return _warnings(f"the profile of {self.name}", (self.name,), (self.values,), self.delta_chi2)

    def __repr__(self) -> str:
        intervals = []
        for sigmas in (1, 2):
            low, high = ("open" if np.isnan(end) else f"{end:.6g}" for end in self.interval(sigmas))
            intervals.append(f"{low} to {high} at delta chi2 = {sigmas**2}")
        return f"profile of {self.name}: {', '.join(intervals)}"


@dataclass(frozen=True, eq=False)
class Scan:
    """χ² on a grid of the BAO scales, above that of the best fit.

    Attributes:
        axes: The values of each of `names`.
        delta_chi2: With one axis for each. NaN where the minimisation failed.
        delta_chi2_no_peak: That of the best fit with no BAO wiggles. NaN for a user's theory.
    """

    names: tuple[str, ...]
    axes: tuple[Array, ...]
    delta_chi2: Array
    delta_chi2_no_peak: float

    @property
    def significance(self) -> float:
        """√Δχ² of no peak, in σ. It makes no allowance for the freedom of the peak's position."""
        return float(np.sqrt(np.maximum(self.delta_chi2_no_peak, 0.0)))

    @property
    def warnings(self) -> list[str]:
        found = _warnings("the scan", self.names, self.axes, self.delta_chi2)
        if self.significance < 3:
            found.append(
                f"the BAO peak has a significance of only {self.significance:.1f} sigma: "
                "its errors are not Gaussian, so use the scan or the posterior"
            )
        return found

    def __repr__(self) -> str:
        ranges = [
            f"{name} {axis[0]:.4g} to {axis[-1]:.4g}"
            for name, axis in zip(self.names, self.axes, strict=True)
        ]
        text = f"scan of {', '.join(ranges)}"
        if np.isnan(self.delta_chi2_no_peak):
            return f"{text}; the significance of the peak is unknown"
        return (
            f"{text}; no peak has delta chi2 = {self.delta_chi2_no_peak:.1f} ({self.significance:.1f} sigma)"
        )


def check_profiled(chi_square: ChiSquare, name: str) -> None:
    """Refuse the profile of a parameter that is not fitted."""
    names = [parameter.name for parameter in chi_square.parameters]
    if name not in names:
        raise LyapxError(f"{name} has no profile: it is not among the fitted parameters, {' '.join(names)}")


def profile(chi_square: ChiSquare, best: Array, covariance: Array, name: str) -> Profile:
    """Step away from the best values (n + l,) on each side, until χ² has risen enough or a bound is met."""
    chi_square = chi_square.varying(name)
    best, covariance = _of_varied(chi_square, best, covariance)
    position = [parameter.name for parameter in chi_square.varied].index(name)
    parameter = chi_square.varied[position]
    error = min(np.sqrt(covariance[position, position]), parameter.span)
    lowest, tick = chi_square(best), Ticker()
    rises = {float(best[position]): 0.0}
    for direction in (-1.0, 1.0):
        values, step, root = best, PROFILE_STEP * error, 0.0
        for _ in range(MAX_PROFILE_STEPS):
            value = float(np.clip(values[position] + direction * step, *parameter.bounds))
            if np.isclose(value, values[position], rtol=0, atol=1e-3 * step):
                break
            values, chi2 = _minimise_at(chi_square, covariance, values, {position: value})
            rises[value] = chi2 - lowest
            tick("fit: profile at %s = %.4g, delta chi2 = %.2f", name, value, rises[value])
            if not rises[value] < PROFILE_CHI2:
                break
            previous, root = root, np.sqrt(max(rises[value], 0.0))
            if abs(root - previous) < PROFILE_STEP / 2:
                step *= 1.5
    visited = sorted(rises)
    return Profile(name, np.array(visited), np.array([rises[value] for value in visited]))


def scanned_names(chi_square: ChiSquare, n_points: int) -> tuple[str, ...]:
    """The one or two free parameters that move the BAO peak. Refuses a scan that cannot be made."""
    names = [parameter.name for parameter in chi_square.varied]
    scales = moved_parts(chi_square.theory, names).get("peak", ())
    if not 1 <= len(scales) <= 2:
        raise LyapxError(
            "a scan needs one or two free scales of the BAO peak, such as alpha_par and alpha_perp; "
            f"the fitted parameters are {' '.join(names)}"
        )
    if n_points < 3:
        raise LyapxError(f"a scan needs 3 or more points on each axis; got {n_points}")
    return scales


def scan(chi_square: ChiSquare, best: Array, covariance: Array, *, n_points: int = SCAN_POINTS) -> Scan:
    """Scan the scales of the BAO peak about the best values (n + l,), and fit a model with no peak."""
    names = scanned_names(chi_square, n_points)
    best, covariance = _of_varied(chi_square, best, covariance)
    positions = [[parameter.name for parameter in chi_square.varied].index(name) for name in names]
    axes = []
    for i in positions:
        reach = SCAN_REACH * np.sqrt(covariance[i, i])
        low, high = np.clip([best[i] - reach, best[i] + reach], *chi_square.varied[i].bounds)
        axes.append(np.linspace(low, high, n_points))

    lowest, tick = chi_square(best), Ticker()
    rises = np.empty([n_points] * len(names))
    for count, index in enumerate(np.ndindex(rises.shape), start=1):
        held = {position: axis[i] for position, axis, i in zip(positions, axes, index, strict=True)}
        rises[index] = _minimise_at(chi_square, covariance, best, held)[1] - lowest
        tick("fit: scanned %d of %d points", count, rises.size)
    return Scan(names, tuple(axes), rises, _chi2_without_peak(chi_square, best) - lowest)


def _chi2_without_peak(chi_square: ChiSquare, best: Array) -> float:
    if not isinstance(chi_square.theory, FluxPower):
        return np.nan
    smooth = replace(chi_square, theory=chi_square.theory.without_wiggles())
    # The parameters of the peak now change nothing but their priors, and would be stepped through rounding.
    here = smooth.raw_residual(best)[: len(smooth.broadband)]
    values, idle = best.copy(), []
    for i, parameter in enumerate(smooth.varied):
        trial = best.copy()
        trial[i] += (
            0.01 * parameter.span * (1 if best[i] + 0.01 * parameter.span < parameter.bounds[1] else -1)
        )
        if np.allclose(smooth.raw_residual(trial)[: len(here)], here, rtol=0, atol=1e-9):
            idle.append(i)
            if parameter.prior is not None:
                values[i] = np.clip(parameter.prior[0], *parameter.bounds)
    return minimise_others(smooth, values, held=idle)[1]


def _of_varied(chi_square: ChiSquare, values: Array, covariance: Array) -> tuple[Array, Array]:
    varied = chi_square.is_varied
    return values[varied], covariance[np.ix_(varied, varied)]


def _minimise_at(
    chi_square: ChiSquare, covariance: Array, nearby: Array, held: dict[int, float]
) -> tuple[Array, float]:
    """The best values and χ² with some held, by position. The covariance suggests where the others go."""
    positions, values = list(held), np.array(list(held.values()))
    block = covariance[np.ix_(positions, positions)]
    suggested = nearby + covariance[:, positions] @ np.linalg.solve(block, values - nearby[positions])
    unmoved = nearby.copy()
    unmoved[positions] = suggested[positions] = values
    low, high = np.transpose([parameter.bounds for parameter in chi_square.varied])
    suggested = np.where((low <= suggested) & (suggested <= high), suggested, unmoved)
    return minimise_others(chi_square, min(unmoved, suggested, key=chi_square), held=positions)


def _crossing(values: Array, root: Array, level: float) -> float:
    """Where `root`, which starts at zero, first reaches a level."""
    if len(values) < 2:
        return np.nan
    distance = np.abs(values - values[0])
    crossings = PchipInterpolator(distance, root).solve(level, extrapolate=False)
    return float(values[0] + np.sign(values[1] - values[0]) * crossings[0]) if len(crossings) else np.nan


def _warnings(what: str, names: tuple[str, ...], axes: tuple[Array, ...], delta_chi2: Array) -> list[str]:
    found = []
    if n_failed := np.count_nonzero(~np.isfinite(delta_chi2)):
        found.append(f"the minimisation failed at {n_failed} of {delta_chi2.size} points of {what}")
    if np.any(delta_chi2 < -BETTER_CHI2):
        index = np.unravel_index(np.nanargmin(delta_chi2), delta_chi2.shape)
        place = ", ".join(f"{name} = {axis[i]:.4g}" for name, axis, i in zip(names, axes, index, strict=True))
        found.append(
            f"the fit is only a local minimum: {what} has a chi2 lower by {-delta_chi2[index]:.2f} at "
            f"{place}. Start the fit there"
        )
    return found
