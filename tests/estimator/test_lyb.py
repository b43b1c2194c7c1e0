"""Forests of the Lyβ region: they pair with the Lyα region and with tracers, and with nothing else."""

import logging
from dataclasses import replace

import dense
import numpy as np
import pytest
from dense_forests import BANDS, STAGES_CONFIG, THETA, basis, make_forests, p1d, reference, scattered_forests

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.maths.bands import PAPER_K_PAR, Bands
from lyapx.maths.estimator.accuracy import PRESETS
from lyapx.maths.estimator.basis import decompose
from lyapx.maths.estimator.driver import measure
from lyapx.maths.estimator.tracers.pairs import TracerOptions
from lyapx.maths.forest import Forest
from lyapx.maths.linalg import pseudo_inverse
from lyapx.maths.tracers import Tracers
from lyapx.runtime.world import World
from lyapx.stages import pipeline

STAGES = ("decompose", "project", "correlate")


@pytest.mark.parametrize("fisher", ["pairwise", "local"])
def test_the_sums_are_those_of_the_allowed_pairs_with_each_regions_own_weights(fisher):
    def lyb_p1d(z, k):
        return 3 * p1d(z, k)

    first, second, third, fourth = make_forests("log")
    lya, lyb = [first, second], [replace(third, is_lyb=True), replace(fourth, is_lyb=True, id=first.id)]
    plain = dense.Dense(BANDS.z, BANDS.k_par, p1d)
    of_lyb, of_lya = dense.Dense(BANDS.z, BANDS.k_par, lyb_p1d).signal, reference().signal
    plain.signal = lambda forest: of_lyb(forest) if forest.is_lyb else of_lya(forest)
    expected = [
        whole - among_lyb
        for whole, among_lyb in zip(plain.sums(lya + lyb, THETA), plain.sums(lyb, THETA), strict=True)
    ]

    accuracy = replace(PRESETS["default"], fisher=fisher)
    result = measure(
        lya + lyb,
        BANDS,
        THETA,
        p1d=p1d,
        lyb_p1d=lyb_p1d,
        accuracy=accuracy,
        basis=basis("default"),
        limit_k=False,
    )
    assert (
        result.n_pairs.tolist()
        == (dense.pair_counts(lya + lyb, THETA) - dense.pair_counts(lyb, THETA)).tolist()
    )
    assert result.n_pairs[0] == 2 and result.n_pairs.sum() == 6
    errors = dense.worst_errors(result.gradient, result.fisher, *expected, len(BANDS.z))
    assert errors[0] < 0.003 and errors[1] < 0.012, errors


@pytest.mark.slow
def test_lyman_beta_absorption_hardly_reaches_the_bands():
    """Gas that absorbs Lyα at v also absorbs Lyβ at v − 50,900 km/s, here with 0.4 of the amplitude.

    Troughs at many redshifts stand for a field, so the sums over them are expected values. The forests' Px is
    compared with that of the same forests with no Lyβ absorption, and so is the tracers'.
    """
    bands = Bands(np.array([2.0, 2.35, 2.75, 3.2]), PAPER_K_PAR[:12])
    shift = dense.velocity(1215.67) - dense.velocity(1025.72)
    gas = np.arange(bands.velocity[0], bands.velocity[-1], 450.0)

    def forest(index, z_quasar, rest_frame, lyman_beta):
        low, high = np.array(rest_frame) * (1 + z_quasar)
        wavelength = np.exp(np.arange(np.log(max(low, 3650)), np.log(high), 7e-4))
        distance = dense.velocity(wavelength) - gas[:, None]
        delta = -np.exp(-0.5 * (distance / 600) ** 2)
        is_lyb = rest_frame[1] < 1026
        if is_lyb:
            delta -= lyman_beta * np.exp(-0.5 * ((distance + shift) / 600) ** 2)
        noise = np.full(len(wavelength), 0.1)
        return Forest(
            index, 0.0, 1e-5 * index, z_quasar, wavelength, delta, noise, continuum_order=1, is_lyb=is_lyb
        )

    def powers(lyman_beta):
        quasars = list(enumerate(np.linspace(2.3, 3.2, 10), 1))
        forests = [forest(index, z, (1040, 1205), lyman_beta) for index, z in quasars]
        forests += [forest(index, z, (920, 1020), lyman_beta) for index, z in quasars if z > 2.65]
        options = {"basis": shared_basis, "max_chi2": np.inf}
        auto = measure(forests, bands, np.array([0, 0.001]), **options)
        cross = []
        for number in range(10, len(gas), 40):
            tracer = Tracers(ra=np.array([1e-4]), dec=np.zeros(1), z=np.expm1(gas[[number]] / dense.C))
            one = [replace(each, delta=each.delta[number]) for each in forests]
            keep_mean = TracerOptions(remove_mean="no")
            cross.append(
                measure(
                    one, bands, np.array([0, 0.001]), tracers=tracer, tracer_options=keep_mean, **options
                ).tracers
            )
        gradient, fisher = sum(each.gradient[0] for each in cross), sum(each.fisher[0] for each in cross)
        return (auto.realisations[:, 1].sum(axis=0), auto.fisher[1]), (gradient, fisher)

    shared_basis = decompose(bands, PRESETS["default"])
    for (clean, fisher), (absorbed, _) in zip(powers(0.0), powers(0.4), strict=True):
        inverse, _ = pseudo_inverse(fisher)
        leak, signal = absorbed - clean, clean @ inverse @ clean
        amplitude, size = leak @ inverse @ clean / signal, np.sqrt(leak @ inverse @ leak / signal)
        print(f"Lyβ changes the amplitude by {amplitude:.1e}, and is {size:.1e} of the signal in σ")
        assert abs(amplitude) < 1e-3 and 0 < size < 0.01


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every fourth forest is the Lyβ region of a distant quasar, in a folder of its own."""
    folder, forests = tmp_path_factory.mktemp("regions"), scattered_forests()
    lya = [forest for index, forest in enumerate(forests) if index % 4]
    lyb = [replace(forest, z_quasar=forest.wavelength[-1] / 1020 - 1) for forest in forests[::4]]
    write_forests(folder / "delta-0.fits", lya)
    write_forests(folder / "lyb.fits", lyb)
    (folder / "run.ini").write_text(STAGES_CONFIG + "[lyb]\ndeltas = lyb.fits\ncontinuum_order = 1\n")
    return folder, lya + [replace(forest, is_lyb=True, continuum_order=1) for forest in lyb]


@pytest.mark.slow
def test_the_stages_on_two_ranks_give_the_sums_in_memory(folder, lyapx):
    folder, forests = folder
    config = load_config(folder / "run.ini")
    lyapx("run", config.path, ranks=2)
    result, expected = (
        read_px(folder / "out" / "px.h5"),
        measure(forests, config.bins.bands, config.bins.theta, noise_smoothing=500),
    )
    assert result.n_pairs.tolist() == expected.n_pairs.tolist() and result.n_pairs[0] == 56
    assert (
        max(dense.worst_errors(result.gradient, result.fisher, expected.gradient, expected.fisher, 3)) < 1e-4
    )
    assert not list((folder / "out" / "spectra").glob("staging*"))
    lyapx("null", config.path, "--tests", "sky")

    for setting in ("lyb.deltas=none", "lyb.continuum_order=0"):
        assert not pipeline.status(load_config(config.path, [setting]), World())["project"].done


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("lyb.deltas=delta-0.fits", "lyb.deltas must lie below 1026 Å in the rest frame"),
        ("lyb.deltas=nowhere", "in the Lyβ region: lyb.deltas: .*nowhere"),
        ("lyb.rest_frame=1040 1200", "in the Lyβ region: no forest is left"),
    ],
)
def test_mistakes_name_the_region(folder, tmp_path, setting, message):
    config = load_config(folder[0] / "run.ini", [f"output.directory={tmp_path}", setting])
    with pytest.raises(LyapxError, match=message):
        pipeline.run(config, World(), STAGES)
    assert not list(tmp_path.rglob("*.forests"))


def test_the_lyb_region_among_the_input_deltas_gets_a_warning(folder, tmp_path, caplog):
    settings = [f"output.directory={tmp_path}", "lyb.deltas=none", "input.deltas=delta-0.fits lyb.fits"]
    with caplog.at_level(logging.WARNING):
        pipeline.run(load_config(folder[0] / "run.ini", settings), World(), STAGES[:2])
    assert "19 forest(s) of input.deltas reach below 1026 Å" in caplog.text
