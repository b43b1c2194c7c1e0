"""The README cannot include the manual's tables, so it copies figures. Each copy must be the table's."""

import math

import pytest
from docutils import nodes
from docutils.core import publish_doctree
from evidence import CHECKOUT, MANUAL_TABLES, Stamp

from lyapx.maths.estimator.accuracy import MOST_PAIRWISE_FORESTS


def figure(table, key):
    return Stamp.read(MANUAL_TABLES / f"{table}.rst").figures[key]


def row(table, *first_cells):
    """The other cells of the one row that starts with these."""
    tree = publish_doctree((MANUAL_TABLES / f"{table}.rst").read_text(encoding="utf-8"))
    rows = [tuple(cell.astext() for cell in each) for each in tree.findall(nodes.row)]
    (found,) = (each for each in rows if each[: len(first_cells)] == first_cells)
    return found[len(first_cells) :]


def bound(cells, step):
    """The largest number in the cells, rounded up to a multiple of `step`."""
    largest = max(float(cell.removesuffix("σ")) for cell in cells)
    return f"{math.ceil(largest / step) * step:g}"


def cost():
    boss, desi = figure("speed_surveys", "boss"), figure("speed_surveys", "desi")
    disk = bound(row("speed_surveys", "Disk for each forest, MB"), 0.01)
    return f"a BOSS-like forest costs {boss} of CPU and a DESI-like one {desi}, and under {disk} MB of disk"


def picca():
    return "takes {} times as long for BOSS and {} for DESI".format(*row("speed_picca", "3"))


def all_of_boss():
    b, beta = (cell.partition(" (")[0] for cell in row("bias_paper", "P3D′", "yes", "0.005")[:2])
    forests, minutes = figure("bias_paper", "forests"), figure("speed_boss", "minutes")
    return f"{forests} forests, takes {minutes}. It gives b = {b} and β = {beta}"


def desi_dr2():
    forests, quasars, wall = (figure("desi_dr2", key) for key in ("forests", "quasars", "wall"))
    along, across = (row("desi_dr2_fit", name)[1] for name in ("alpha_par", "alpha_perp"))
    return (
        f"{forests} forests and {quasars} quasars, takes {wall} on two cores, from the mock to a joint BAO "
        f"fit. It gives α∥ = {along} and α⊥ = {across}"
    )


def brute_force():
    gradient, fisher = map(float, row("accuracy_real", "Forests", "default"))
    return f"match brute force to {gradient:.3f}σ in the gradient and {fisher:.1%} in the Fisher matrix"


def noise_free():
    return f"the BAO scales by under {bound([figure('noise_free_fits', 'worst')], 0.1)}σ"


def real_p1d():
    forests = row("real_data_noise", "eboss_p1d")[0]
    eboss, desi = figure("real_data_leads", "remains"), figure("real_data_leads", "desi")
    return (
        f"On {forests} real eBOSS forests, with the noise calibrated, "
        f"P1D is {eboss} of eBOSS's and {desi} of DESI's"
    )


def local_weights():
    shift = bound(row("local_weights", "Shift of the worst row of Px, σ"), 0.01)
    return (
        f"Above {MOST_PAIRWISE_FORESTS} forests the Fisher matrix comes from local weights, which move the "
        f"forests' bands by up to {shift}σ. A part of that grows with the survey, and could reach "
        f"{figure('local_weights_sum', 'dr2')}"
    )


@pytest.mark.parametrize(
    "claim", [cost, picca, all_of_boss, desi_dr2, brute_force, noise_free, real_p1d, local_weights]
)
def test_the_readme_has_the_tables_figures(claim):
    readme = " ".join((CHECKOUT / "README.rst").read_text(encoding="utf-8").split())
    assert claim() in readme
