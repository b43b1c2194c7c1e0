"""Tables of the linear power and of P1D in other units, and the cosmology that they were made for."""

import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.special import spherical_jn

from lyapx.errors import LyapxError
from lyapx.files import models
from lyapx.files.config import parse_config
from lyapx.files.config.sections.model import PACKAGED_OMEGA_M
from lyapx.files.models import default_flux_power, fiducial_p1d, flux_power
from lyapx.maths.theory.p1d import pd2013

Q = np.geomspace(1e-3, 10, 300)
POWER = default_flux_power().linear(Q)
Z, K = (grid.ravel() for grid in np.meshgrid([2.0, 3.0], np.geomspace(1e-3, 0.03, 8)))


def config(*settings):
    return parse_config("[input]\ndeltas = Delta\n[output]\ndirectory = out", settings)


@pytest.fixture
def table(tmp_path):
    def write(header, *columns):
        np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header, encoding="utf-8")
        return tmp_path / "table.txt"

    return write


@pytest.mark.parametrize(
    ("header", "k_unit", "power_unit"),
    [
        ("", 1, 1),
        ("k [h/Mpc]  P [(Mpc/h)^3]", 1, 1),
        ("k/h  P", 1, 1),
        ("H0 = 70 km/s/Mpc, r_d = 150 Mpc, up to k = 7 1/Mpc\nk P", 1, 1),
        ("P(k) at redshift z=2.25\nfor k=1e-3 to 10 h/Mpc,\n 1:k (h/Mpc)  2:P (Mpc/h)^3", 1, 1),
        ("sigma_8 = 0.8 at z = 0\nk [h Mpc^-1] P [h^-3 Mpc^3]", 1, 1),
        ("omega_b h^2 = 0.0227, h = 0.7\nk [1/Mpc]  P [Mpc^3]", 0.7, 0.7),
        ("H0: 70\nk (Mpc⁻¹)  P(k) (Mpc³)", 0.7, 0.7),
        ("k in 1/Mpc, P in Mpc**3, h=0.7", 0.7, 0.7),
        ("h = 0.7\nk_Mpc Pk_Mpc3", 0.7, 0.7),
        ("h = 0.7\n$k$ [${\\rm Mpc}^{-1}$]  $P$ [${\\rm Mpc}^3$]", 0.7, 0.7),
        ("h = 0.7\nk [h/Mpc]  P [Mpc^3]", 1, 0.7),
        ("k in 1/cMpc and P in cMpc^3 h = 0.7", 0.7, 0.7),
        ("h = 0.7\nk [comoving 1/Mpc] P[k] [comoving Mpc^3]", 0.7, 0.7),
        ("k [h/kpc]  P [(kpc/h)^3]", 1e-3, 1e-3),
    ],
)
def test_a_linear_power_is_converted_from_the_units_of_its_header(table, header, k_unit, power_unit):
    path = table(header, Q * k_unit, POWER / power_unit**3)
    assert flux_power(config(f"model.linear_power={path}").model).linear(Q) == pytest.approx(POWER, rel=1e-4)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("k [1/Mpc]  P [Mpc^3]", "lengths in Mpc.*'# h = 0.6736'"),
        ("h = 0.7\nk [1/Mpc]  P", "units of both k and P"),
        ("h = 0.7\nunits: 1/Mpc, Mpc^3\nk P", "units of both k and P"),
        ("k P\n[1/Mpc] [Mpc^3]", "units of both k and P"),
        ("k in 1/Mpc\nk [h/Mpc] P [(Mpc/h)^3]", "k in both Mpc and Mpc/h"),
        ("h = 70\nk [1/Mpc]  P [Mpc^3]", "needs h"),
        ("k [s/km]  P [(km/s)^3]", "lengths in km/s"),
        ("k Delta^2", "k and P themselves"),
        ("k log10(P)", "k and P themselves"),
        ("P(k) at redshift z=2.4\nk P", "z = 2.4, but model.linear_power_z is 2.25"),
    ],
)
def test_a_linear_power_that_cannot_be_converted_is_refused(table, header, message):
    with pytest.raises(LyapxError, match=f"table.txt.*{message}"):
        flux_power(config(f"model.linear_power={table(header, Q, POWER)}").model)


PER_MPC_H = 100 * np.sqrt(0.3 * (1 + Z) ** 3 + 0.7) / (1 + Z)


@pytest.mark.parametrize(
    ("header", "velocity"),
    [
        ("z k[s/km] P1D[km/s]; the plot shows k P / pi", 1),
        ("zLya k PLya", 1),
        ("z k_kms P_kms", 1),
        ("z k [1/Å] P [Å]", 299792.458 / 1215.67 / (1 + Z)),
        ("z k [A^-1] P1D [A]", 299792.458 / 1215.67 / (1 + Z)),
        ("Omega_m = 0.3\nz k [h/Mpc] P [Mpc/h]", PER_MPC_H),
        ("Ωm = 0.3, h = 0.7\nz k [1/Mpc] P [Mpc]", 0.7 * PER_MPC_H),
    ],
)
def test_a_p1d_is_converted_from_the_units_of_its_header(table, header, velocity):
    path = table(header, Z, K * velocity, pd2013(Z, K) / velocity)
    assert fiducial_p1d(config(f"weights.p1d={path}").weights)(Z, K) == pytest.approx(pd2013(Z, K))


def test_a_p1d_is_found_by_its_name(table):
    path = table("z k error P1D", Z, K, K, pd2013(Z, K))
    assert fiducial_p1d(config(f"weights.p1d={path}").weights)(Z, K) == pytest.approx(pd2013(Z, K))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("z k [h/Mpc] P [Mpc/h]", "needs its cosmology"),
        ("omega_m = 0.143\nz k [h/Mpc] P [Mpc/h]", "needs its cosmology"),
        ("omega_m = 0.3\nz k [1/Mpc] P [Mpc]", "needs h"),
        ("z k [1/pixel] P [pixel]", "unknown unit .1/pixel"),
        ("z k [1/\ufffd] P [\ufffd]", "save the file as UTF-8"),
        ("z k kP/pi", "k and P themselves"),
    ],
)
def test_a_p1d_that_cannot_be_converted_is_refused(table, header, message):
    with pytest.raises(LyapxError, match=f"table.txt.*{message}"):
        fiducial_p1d(config(f"weights.p1d={table(header, Z, K, pd2013(Z, K))}").weights)


def test_the_planck_table_has_the_published_cosmology():
    model, stated = (
        flux_power(config("model.linear_power=planck2018").model),
        models._packaged("planck2018")[1],
    )
    assert model.cosmology.omega_m == 0.3152
    assert (stated.h, stated.r_d) == pytest.approx((0.6736, 147.09), rel=2e-4)
    q = np.geomspace(1e-4, 30, 5000)
    window = 3 * spherical_jn(1, 8 * q) / (8 * q)
    variance = simpson(q**2 * model.linear(q) * window**2, x=q) / (2 * np.pi**2)
    # Planck's 0.8111 counts the neutrinos, 0.45% of the matter, which do not cluster on this scale.
    assert np.sqrt(variance) / model.cosmology.growth(2.25) == pytest.approx(0.8111 * 1.0045, rel=3e-3)


def test_each_packaged_table_records_its_omega_m_and_the_period_of_its_wiggles():
    q, ripples = np.linspace(0.08, 0.3, 500), []
    for name, omega_m in PACKAGED_OMEGA_M.items():
        linear, stated = models._packaged(name)
        assert stated.omega_m == omega_m and stated.z == linear.z
        ripples.append((linear, stated.r_d * stated.h))
    (paper, paper_r_d), (planck, planck_r_d) = ripples
    stretches = np.linspace(1, 1.15, 301)
    match = [np.corrcoef(paper.wiggles(q), planck.wiggles(q * stretch))[0, 1] for stretch in stretches]
    assert stretches[np.argmax(match)] == pytest.approx(paper_r_d / planck_r_d, abs=0.003)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ([], None),
        (["linear_power=planck2018"], None),
        (["linear_power=planck2018", "omega_m=0.315"], None),
        (["linear_power={path}", "omega_m=0.31"], None),
        (["omega_m=0.315"], "omega_m = 0.27, or model.linear_power = planck2018"),
        (["linear_power=planck2018", "omega_m=0.27"], "or model.linear_power = default"),
        (["linear_power={path}"], "Set model.omega_m = 0.31"),
    ],
)
def test_a_table_made_for_another_omega_m_gives_one_warning(table, caplog, settings, advice):
    models._warn_of_mismatch.cache_clear()
    path = table("Omega_m = 0.31\nk P", Q, POWER)
    section = config(*(f"model.{setting.format(path=path)}" for setting in settings)).model
    flux_power(section)
    flux_power(section)
    assert [advice in message for message in caplog.messages] == ([True] if advice else [])


def test_the_resolved_config_holds_the_number_that_auto_stands_for():
    assert config().settings("convert")["model.omega_m"] == "0.27"
    planck = config("model.linear_power=planck2018")
    assert parse_config(planck.text()).settings("convert") == planck.settings("convert")
    assert planck.typed("model.omega_m") == "0.3152"
