"""Samples of the posterior from emcee, and whether they have converged."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from lyapx.display.markup import element
from lyapx.display.table import Table
from lyapx.errors import LyapxError
from lyapx.maths.fitting.chi_square import ChiSquare
from lyapx.maths.fitting.minimum import Ticker
from lyapx.maths.fitting.parameters import chosen_for_plot, known_values
from lyapx.maths.fitting.scales import distance_samples
from lyapx.maths.units import Array

log = logging.getLogger("lyapx")

MAX_STEPS, MIN_STEPS, STEPS_BETWEEN_CHECKS = 5000, 20, 50
MIN_WALKERS = 16
# This part of each walker's steps is dropped.
BURN_IN = 0.2
# A chain has converged if what is left spans this many autocorrelation times, and R − 1 is below the limit.
AUTOCORRELATION_TIMES, MAX_R_MINUS_1 = 50, 0.03
# The degrees of freedom of the Student distribution from which jumps are drawn. Its tails are wide.
JUMP_DOF = 8


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Equally weighted samples, after the burn-in.

    Attributes:
        names: The fitted parameters, the linear ones included, then any that are derived from them.
        labels: Their LaTeX.
        bounds: (len(names), 2) the ends of their flat priors.
        n_fitted: How many are not derived.
        samples: (steps, walkers, len(names)).
        chi2: (steps, walkers) −2 ln posterior up to a constant, with the linear parameters integrated over.
        autocorrelation_time: In steps, the longest of any parameter.
        r_minus_1: The Gelman-Rubin R − 1 between the halves of all walkers, the largest of any parameter.
        acceptance: The fraction of proposals that were taken.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    bounds: Array
    n_fitted: int
    samples: Array
    chi2: Array
    autocorrelation_time: float
    r_minus_1: float
    acceptance: float

    def __getitem__(self, name: str) -> Array:
        """All samples of one parameter."""
        if name not in self.names:
            raise LyapxError(f"the posterior has no parameter {name!r}; it has {', '.join(self.names)}")
        return self.samples[..., self.names.index(name)].ravel()

    @property
    def converged(self) -> bool:
        is_long = len(self.samples) >= AUTOCORRELATION_TIMES * self.autocorrelation_time
        return bool(is_long and self.r_minus_1 < MAX_R_MINUS_1)

    @property
    def diagnostics(self) -> str:
        """How far the chain has converged, in words."""
        n_steps, n_walkers = self.chi2.shape
        return (
            f"{n_walkers} walkers kept {n_steps} steps, or {n_steps / self.autocorrelation_time:.0f} "
            f"autocorrelation times ({AUTOCORRELATION_TIMES} needed); R - 1 = {self.r_minus_1:.3f} "
            f"(under {MAX_R_MINUS_1} needed); acceptance {self.acceptance:.2f}"
        )

    @property
    def warnings(self) -> list[str]:
        if self.converged:
            return []
        return [
            f"the chain has not converged, so do not quote it: {self.diagnostics}. "
            "Allow more steps, or give bounds or priors to parameters that the data leave free"
        ]

    def table(self) -> Table:
        """One row for each parameter, with its mean, σ and percentiles, and their covariance."""
        samples = self.samples.reshape(-1, len(self.names))
        low, median, high = np.percentile(samples, [15.87, 50, 84.13], axis=0)
        columns = {
            "parameter": np.array(self.names),
            "mean": samples.mean(axis=0),
            "sigma": samples.std(axis=0),
            "16%": low,
            "50%": median,
            "84%": high,
        }
        covariance = np.atleast_2d(np.cov(samples.T, bias=True))
        return Table(f"Posterior, {self._verdict}", columns, _make_covariance=covariance.copy)

    def plot(
        self, ax: Any = None, *, parameters: str | Sequence[str] | None = None, truth: Any = None
    ) -> Any:
        """Draw the samples' density for each parameter and pair, with the arguments of `Fit.plot`.

        Derived parameters are drawn only if they are named.
        """
        from lyapx.display.triangle import Triangle, parameter_label  # It imports Matplotlib.

        names = chosen_for_plot(self.names[: self.n_fitted] if parameters is None else self.names, parameters)
        triangle = Triangle(
            [parameter_label(name, self.labels[self.names.index(name)]) for name in names], ax
        )
        triangle.draw_samples(np.transpose([self[name] for name in names]))
        triangle.mark(known_values(truth, names))
        return triangle.axes

    def _repr_html_(self) -> str:
        table = self.table()
        return element("div", element("p", table.title), table.html())

    @property
    def _verdict(self) -> str:
        return f"{'converged' if self.converged else 'NOT converged'}: {self.diagnostics}"

    def __repr__(self) -> str:
        width = max(16, *(len(name) + 1 for name in self.names))
        lines = [f"{'posterior':<{width}}{'mean':>12}{'sigma':>12}{'16%':>14}{'84%':>14}"]
        for name in self.names:
            low, high = np.percentile(self[name], [15.87, 84.13])
            lines.append(
                f"{name:<{width}}{self[name].mean():12.6g}{self[name].std():12.3g}{low:14.6g}{high:14.6g}"
            )
        lines.append(self._verdict)
        return "\n".join(lines)


def check_sampled(chi_square: ChiSquare, *, max_steps: int, seed: int) -> None:
    """Refuse a chain that cannot be run."""
    if max_steps < MIN_STEPS:
        raise LyapxError(f"a chain needs {MIN_STEPS} or more steps; got {max_steps}")
    if not 0 <= seed < 2**32:
        raise LyapxError(f"the seed of a chain must be from 0 to {2**32 - 1}; got {seed}")
    if not chi_square.varied:
        raise LyapxError("all the fitted parameters are linear, so the posterior is the Gaussian of the fit")


def sample(
    chi_square: ChiSquare,
    best: Array,
    covariance: Array,
    *,
    redshifts: dict[str, float],
    max_steps: int = MAX_STEPS,
    seed: int = 0,
    keep: Callable[[Posterior], object] | None = None,
) -> Posterior:
    """Run walkers from about the best values (n + l,), until they converge or have made `max_steps`.

    Half of the moves are jumps to a point drawn about the best fit, which leave a nearly Gaussian posterior
    with short autocorrelations. The others are differential evolution, which follows any shape.

    Args:
        redshifts: The effective redshift of each part of the spectrum whose distances are to be derived.
        keep: Called with the chain so far at each check, so that a job that is killed leaves it behind.
    """
    import emcee  # It takes longer to import than a small fit takes to run.

    varied = chi_square.is_varied
    jumps = _Jumps.about(chi_square, best[varied], covariance[np.ix_(varied, varied)])
    low, high = np.transpose([parameter.bounds for parameter in chi_square.varied])

    def log_posterior(values: Array) -> tuple[float, Array]:
        """With the best linear parameters, which emcee keeps. It would drop an array of none or of one."""
        if np.any(values < low) or np.any(values > high):
            return -np.inf, np.zeros(len(chi_square.marginalised) + 2)
        chi2, linear, _ = chi_square.solve(values)
        return -0.5 * chi2, np.r_[linear, 0.0, 0.0]

    n_walkers = max(MIN_WALKERS, 2 * len(low) + 2)
    moves = [(emcee.moves.MHMove(jumps.propose), 0.5), (emcee.moves.DEMove(), 0.5)]
    sampler = emcee.EnsembleSampler(n_walkers, len(low), log_posterior, moves=moves)
    random = np.random.RandomState(seed)  # emcee takes no Generator.
    first = _first_positions(jumps, lambda values: log_posterior(values)[0], n_walkers, random)
    log.info(
        "fit: sampling %d parameters with %d walkers, for at most %d steps", len(low), n_walkers, max_steps
    )

    tick, next_check = Ticker(), STEPS_BETWEEN_CHECKS
    status = "too early to judge convergence"
    for _ in sampler.sample(emcee.State(first, random_state=random.get_state()), iterations=max_steps):
        if sampler.iteration in (next_check, max_steps):
            posterior = _posterior(chi_square, sampler, redshifts, np.random.default_rng(seed))
            if keep is not None:
                keep(posterior)
            if posterior.converged:
                break
            status = posterior.diagnostics
            next_check += max(STEPS_BETWEEN_CHECKS, sampler.iteration // 5)
        tick("fit: step %d of at most %d; %s", sampler.iteration, max_steps, status)
    return posterior


@dataclass(frozen=True, eq=False)
class _Jumps:
    """A multivariate Student distribution with this centre (n,), and this Cholesky root of its scale."""

    centre: Array
    root: Array

    @classmethod
    def about(cls, chi_square: ChiSquare, best: Array, covariance: Array) -> "_Jumps":
        """With the fit's covariance, narrowed where it reaches beyond the bounds."""
        ranges = np.array([high - low for low, high in (parameter.bounds for parameter in chi_square.varied)])
        errors = np.sqrt(np.diag(covariance))
        precision = np.linalg.inv(covariance / np.outer(errors, errors)) + np.diag((2 * errors / ranges) ** 2)
        return cls(best, errors[:, None] * np.linalg.cholesky(np.linalg.inv(precision)))

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        """(count, n)."""
        normal = random.normal(size=(count, len(self.centre)))
        stretch = np.sqrt(JUMP_DOF / random.chisquare(JUMP_DOF, size=(count, 1)))
        return self.centre + (stretch * normal) @ self.root.T

    def propose(self, positions: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """New positions (walkers, n), and the logarithms of their Hastings factors."""
        proposed = self.draw(len(positions), random)
        return proposed, self._log_density(positions) - self._log_density(proposed)

    def _log_density(self, positions: Array) -> Array:
        white = solve_triangular(self.root, (positions - self.centre).T, lower=True)
        return -0.5 * (JUMP_DOF + len(self.centre)) * np.log1p(np.sum(white**2, axis=0) / JUMP_DOF)


def _first_positions(
    jumps: _Jumps, log_posterior: Callable[[Array], float], n_walkers: int, random: np.random.RandomState
) -> Array:
    """(walkers, n) draws within the bounds. One that falls off a curved ridge is drawn in to the best fit."""
    floor = log_posterior(jumps.centre) - 5 * (len(jumps.centre) + 2)
    positions = []
    for _ in range(n_walkers):
        for attempt in range(1000):
            position = jumps.centre + 0.98**attempt * (jumps.draw(1, random)[0] - jumps.centre)
            if log_posterior(position) > floor:
                break
        else:
            raise LyapxError("no point near the best fit is within the bounds and has a finite chi2")
        positions.append(position)
    return np.array(positions)


def _posterior(
    chi_square: ChiSquare, sampler: Any, redshifts: dict[str, float], rng: np.random.Generator
) -> Posterior:
    """The chain so far. The linear parameters are drawn from their Gaussian at each sample."""
    burn_in = int(BURN_IN * sampler.iteration)
    varied = sampler.get_chain(discard=burn_in)
    linear = sampler.get_blobs(discard=burn_in)[..., : len(chi_square.marginalised)]
    linear = linear + chi_square.linear_scatter(rng, varied[..., 0].size).reshape(linear.shape)
    samples = chi_square.all_values(varied, linear)
    parameters = chi_square.parameters
    names = [parameter.name for parameter in parameters]
    derived = distance_samples(chi_square.theory, names, samples, redshifts)
    # A walker that has never moved has no autocorrelation time.
    with np.errstate(all="ignore"):
        times = sampler.get_autocorr_time(discard=burn_in, tol=0)
    return Posterior(
        names=(*names, *(column.name for column in derived)),
        labels=(*(parameter.latex for parameter in parameters), *(column.latex for column in derived)),
        bounds=np.array([parameter.bounds for parameter in parameters] + [(-np.inf, np.inf)] * len(derived)),
        n_fitted=len(parameters),
        samples=np.dstack([samples, *(column.values for column in derived)]),
        chi2=-2 * sampler.get_log_prob(discard=burn_in),
        autocorrelation_time=max(float(times.max()), 1.0) if np.isfinite(times).all() else np.inf,
        r_minus_1=gelman_rubin(varied),
        acceptance=float(sampler.acceptance_fraction.mean()),
    )


def gelman_rubin(chain: Array) -> float:
    """The largest R − 1 of a chain (steps, walkers, n), with each walker split in two to show a drift."""
    length = len(chain) // 2
    halves = np.concatenate([chain[:length], chain[-length:]], axis=1)
    within = halves.var(axis=0, ddof=1).mean(axis=0)
    between = halves.mean(axis=0).var(axis=0, ddof=1)
    if not within.all():
        return np.inf
    return float(np.sqrt((length - 1) / length + between / within).max() - 1)
