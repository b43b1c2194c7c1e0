"""Make linear_power.txt, the default linear power spectrum. Needs CAMB (pip install camb)."""

from pathlib import Path

import camb
import numpy as np

OMEGA_M, H, OMEGA_B_H2, N_S, SIGMA_8 = 0.27, 0.7, 0.0227, 0.97, 0.8
REDSHIFT = 2.25


def main() -> None:
    settings = camb.set_params(
        H0=100 * H, ombh2=OMEGA_B_H2, omch2=OMEGA_M * H**2 - OMEGA_B_H2, mnu=0.0, ns=N_S
    )
    settings.set_matter_power(redshifts=[REDSHIFT, 0.0], kmax=150.0, k_per_logint=40, silent=True)
    results = camb.get_results(settings)
    k, redshifts, power = results.get_matter_power_spectrum(minkh=1e-4, maxkh=200.0, npoints=1000)
    power = power[list(redshifts).index(REDSHIFT)] * (SIGMA_8 / results.get_sigma8_0()) ** 2
    header = (
        f"Linear matter power at z = {REDSHIFT}, made by make_linear_power.py with CAMB {camb.__version__}\n"
        f"Flat, massless neutrinos: omega_m = {OMEGA_M}, h = {H}, omega_b h^2 = {OMEGA_B_H2}, "
        f"n_s = {N_S}, sigma_8 = {SIGMA_8}\n"
        "k [h/Mpc]  P [(Mpc/h)^3]"
    )
    np.savetxt(Path(__file__).with_name("linear_power.txt"), np.c_[k, power], fmt="%.7e", header=header)


if __name__ == "__main__":
    main()
