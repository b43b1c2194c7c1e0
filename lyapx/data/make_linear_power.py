"""Make the package's tables of the linear power spectrum. Needs CAMB (pip install camb)."""

from pathlib import Path

import camb
import numpy as np

REDSHIFT = 2.25


def write(name: str, title: str, settings: camb.CAMBparams, sigma_8: float | None = None) -> None:
    """Write the power of baryons and cold dark matter, rescaled to `sigma_8` if that is given."""
    settings.set_matter_power(redshifts=[REDSHIFT, 0.0], kmax=150.0, k_per_logint=40, silent=True)
    results = camb.get_results(settings)
    k, redshifts, power = results.get_matter_power_spectrum(
        minkh=1e-4, maxkh=200.0, npoints=1000, var1="delta_nonu", var2="delta_nonu"
    )
    sigma_8 = sigma_8 or results.get_sigma8_0()
    power = power[list(redshifts).index(REDSHIFT)] * (sigma_8 / results.get_sigma8_0()) ** 2
    header = (
        f"Linear matter power at z = {REDSHIFT}, made by make_linear_power.py with CAMB {camb.__version__}\n"
        f"{title}: omega_m = {settings.omegam:.4g}, h = {settings.h:.4g}, omega_b h^2 = {settings.ombh2:g}, "
        f"n_s = {settings.InitPower.ns:g}, sigma_8 = {sigma_8:.4g}\n"
        f"r_d = {results.get_derived_params()['rdrag']:.2f} Mpc\n"
        "k [h/Mpc]  P [(Mpc/h)^3]"
    )
    np.savetxt(Path(__file__).with_name(name), np.c_[k, power], fmt="%.7e", header=header)


def main() -> None:
    paper = camb.set_params(H0=70, ombh2=0.0227, omch2=0.27 * 0.7**2 - 0.0227, mnu=0.0, ns=0.97)
    write("linear_power.txt", "Flat, massless neutrinos", paper, sigma_8=0.8)
    # The means of TT,TE,EE+lowE+lensing.
    planck = camb.set_params(H0=67.36, ombh2=0.02237, omch2=0.12, mnu=0.06, ns=0.9649, As=2.1e-9, tau=0.0544)
    write("linear_power_planck2018.txt", "Planck 2018, flat, with a neutrino of 0.06 eV", planck)


if __name__ == "__main__":
    main()
