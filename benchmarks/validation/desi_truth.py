"""A forest with all of DESI's contaminants, written a second time to check the package's model.

It takes two things from the package: the table of linear power, and the smooth curve through its wiggles,
which is a convention. The numbers lie among DESI's fits, and away from where the preset starts. Those on
which the preset has a prior are at its centre, so that it does not pull.
"""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import combinations_with_replacement

import numpy as np
from expected_gradient import Part
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree

from lyapx.maths.theory.linear import LinearPower

C = 299_792.458  # km/s
OMEGA_M, Z_TABLE, Z_PIVOT = 0.3152, 2.25, 2.33
BIAS, BETA, BIAS_EVOLUTION = -0.115, 1.6, 2.9
ALPHA_PAR, ALPHA_PERP = 1.02, 0.98
Q1, K_V, A_V, B_V, K_P = 0.8558, 1.11454, 0.5378, 1.607, 19.47
SIGMA_PAR, SIGMA_PERP = 6.37, 3.24  # Mpc/h
HCD_BIAS, HCD_BETA, HCD_LENGTH = -0.05, 0.5, 5.0
UV_BIAS, UV_ABSORBER_BIAS, UV_LENGTH = 0.143, -0.66, 300.0
LYMAN_ALPHA, CARBON = 1215.67, 1549.06  # Å
SILICON = {1206.5: -0.0133, 1190.4158: -0.00332, 1193.2897: -0.00247, 1260.4221: -0.00348}
CARBON_BIAS, METAL_BETA = -0.019, 0.5
METAL_SMOOTHING = 0.1 * 0.6736  # Mpc/h


def sky_power(z):
    """The power of the sky model's error in km/s: 0.24 at z = 2.2, and falling to 0.09."""
    return 0.09 + 0.15 * np.exp((2.2 - z) / 0.35)


def petal_shares(path, edges):
    """(T,) the share of each row's pairs that lie on one petal, from a table of its fibres in degrees.

    Quasars are thrown on the sky, and those that a fibre can reach are paired.
    """
    x, y, patrol_radius = np.radians(np.loadtxt(path, delimiter=",", skiprows=1)).T
    side, count = np.radians(1.9), 40_000
    quasars = np.random.default_rng(1).uniform(0, side, (count, 2)) - np.radians(0.1)
    distance, fibre = KDTree(np.c_[x, y]).query(quasars)
    reached = KDTree(quasars[distance < patrol_radius[fibre]])
    on_petal = np.diff(reached.count_neighbors(reached, edges))
    return np.r_[1.0, on_petal / (reached.n * count / side**2 * np.pi * np.diff(edges**2))]


@dataclass(frozen=True)
class Truth:
    """The spectrum as a sum of parts.

    Attributes:
        stretched: Whether all of ξ is moved by α∥ and α⊥, as in another cosmology, or only its peak.
        one_field: Whether the metals trace the forest's own field, with its absorbers, non-linear growth
            and moved peak. If not they trace the linear template, as in DESI's model.
    """

    stretched: bool = False
    one_field: bool = False

    def parts(self):
        """One for each pair of lines."""
        yield self._pair(LYMAN_ALPHA, LYMAN_ALPHA)
        for first, second in combinations_with_replacement([LYMAN_ALPHA, *SILICON], 2):
            if second != LYMAN_ALPHA:
                yield self._pair(first, second)
        yield self._pair(CARBON, CARBON)

    def _pair(self, first, second):
        def p3d(z, k_perp, k_par):
            z_gas = (1 + z) * LYMAN_ALPHA / np.sqrt(first * second) - 1
            distance, velocity_per_length = _distance(z_gas), _hubble(z_gas) / (1 + z_gas)
            power = self._comoving((first, second), z_gas, k_perp / distance, k_par * velocity_per_length)
            return (1 if first == second else 2) * power * velocity_per_length / distance**2

        return Part(p3d, shift=C * np.log(first / second))

    def _comoving(self, lines, z, q_perp, q_par):
        if lines != (LYMAN_ALPHA, LYMAN_ALPHA) and not self.one_field:
            return _linear_template(lines, z, q_perp, q_par)

        def moved(wiggles):
            template = _template(lines, z, q_perp / ALPHA_PERP, q_par / ALPHA_PAR, wiggles=wiggles)
            return template / (ALPHA_PAR * ALPHA_PERP**2)

        if self.stretched:
            return moved(wiggles=True)
        return _template(lines, z, q_perp, q_par, wiggles=False) + moved(wiggles=True) - moved(wiggles=False)


def _linear_template(lines, z, q_perp, q_par):
    q = np.hypot(q_perp, q_par)
    first, second = (_kaiser(line, z, q_par / q) for line in lines)
    whole, _ = _matter(z, q)
    return first * second * whole * np.exp(-((q * METAL_SMOOTHING) ** 2))


def _template(lines, z, q_perp, q_par, *, wiggles):
    q = np.hypot(q_perp, q_par)
    mu = q_par / q
    whole, matter = _matter(z, q)
    if wiggles:
        damping = np.exp(-((q_par * SIGMA_PAR) ** 2) / 2) * np.exp(-((q_perp * SIGMA_PERP) ** 2) / 2)
        matter = matter + (whole - matter) * damping

    def contrast(line):
        if line != LYMAN_ALPHA:
            return _kaiser(line, z, mu) * np.exp(-((q * METAL_SMOOTHING) ** 2) / 2)
        absorbers = HCD_BIAS * (1 + HCD_BETA * mu**2) * np.exp(-HCD_LENGTH * q_par)
        kernel = np.arctan(q * UV_LENGTH) / (q * UV_LENGTH)
        light = UV_BIAS * kernel / (1 + UV_ABSORBER_BIAS * kernel)
        linear = _kaiser(line, z, mu) + (absorbers + light) * _evolved(z, BIAS_EVOLUTION)
        variance = q**3 * matter / (2 * np.pi**2)
        return linear * np.exp((Q1 * variance * (1 - (q / K_V) ** A_V * mu**B_V) - (q / K_P) ** 2) / 2)

    contrasts = {line: contrast(line) for line in set(lines)}
    return contrasts[lines[0]] * contrasts[lines[1]] * matter


def _kaiser(line, z, mu):
    if line == LYMAN_ALPHA:
        return BIAS * _evolved(z, BIAS_EVOLUTION) * (1 + BETA * mu**2)
    bias = CARBON_BIAS if line == CARBON else SILICON[line] * _evolved(z, 1.0)
    return bias * (1 + METAL_BETA * mu**2)


def _evolved(z, exponent):
    return ((1 + z) / (1 + Z_PIVOT)) ** exponent


def _matter(z, q):
    """The linear power in (Mpc/h)³, with its wiggles and without."""
    log_q, whole, smooth = _tables()
    growth = (_growth(z) / _growth(Z_TABLE)) ** 2
    x = np.log(q)
    return growth * np.interp(x, log_q, whole), growth * np.interp(x, log_q, smooth)


@cache
def _tables():
    """ln q, P_L and the smooth P_L. Beyond its ends the table follows the smooth curve."""
    q, power = np.loadtxt(files("lyapx") / "data" / "linear_power_planck2018.txt").T
    fine = np.geomspace(1e-6, 1e4, 20_000)
    smooth = LinearPower(q, power, Z_TABLE).smooth(fine)
    whole, inside = smooth.copy(), (fine > q[0]) & (fine < q[-1])
    whole[inside] = np.exp(CubicSpline(np.log(q), np.log(power))(np.log(fine[inside])))
    return np.log(fine), whole, smooth


def _hubble(z):
    return 100 * np.sqrt(OMEGA_M * (1 + z) ** 3 + 1 - OMEGA_M)


def _distance(z):
    return quad(lambda x: C / _hubble(x), 0, z)[0]


def _growth(z):
    """Up to a constant."""
    return _hubble(z) * quad(lambda a: (a * _hubble(1 / a - 1) / 100) ** -3, 0, 1 / (1 + z))[0]
