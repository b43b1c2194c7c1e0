"""The Cobaya likelihood, against lyapx-fit."""

import numpy as np
import pytest

import lyapx
from lyapx.commands import combine, fit

cobaya = pytest.importorskip("cobaya", reason="needs the extra lyapx[cobaya]")


def likelihood(config, **options):
    return {"lyapx.cobaya.ForestPower": {"config": str(config), **options}}


def best_fit(config, folder, *overrides):
    arguments = [word for override in overrides for word in ("--set", override)]
    assert fit.main([str(config), "-o", str(folder / "fit.h5"), *arguments]) == 0
    return lyapx.open(folder / "fit.h5")


@pytest.mark.filterwarnings("ignore:Setting a value on a DataFrame")
def test_a_chain_agrees_with_the_fit(config, tmp_path):
    """On the sum of the mock's realisations, for which the posterior is close to Gaussian."""
    px = str(tmp_path / "px.h5")
    assert combine.main([str(config.parent / "out" / "px.h5"), "-o", str(tmp_path)]) == 0
    assert fit.main([str(config), "--input", px]) == 0
    best = lyapx.open(tmp_path / "fit.h5")
    params = {
        "bias": {"prior": {"min": -0.3, "max": -0.02}, "ref": -0.14, "proposal": 0.003},
        "beta": {"prior": {"min": 0, "max": 5}, "ref": 1.4, "proposal": 0.05},
    }
    mcmc = {"seed": 1, "max_samples": 3000, "Rminus1_stop": 0, "measure_speeds": False, "learn_every": 250}
    info = {"likelihood": likelihood(config, px=px), "params": params, "sampler": {"mcmc": mcmc}}
    chain = cobaya.run(info, no_mpi=True)[1].samples(skip_samples=0.1)
    np.testing.assert_array_less(np.abs(chain.mean() - best.values), 0.3 * best.errors)
    np.testing.assert_allclose(np.sqrt(np.diag(chain.cov())), best.errors, rtol=0.15)


@pytest.mark.parametrize(("names", "space"), [("bias beta", "p3d"), ("bias alpha_par", "px")])
def test_the_likelihood_at_the_best_fit_is_the_fits(config, tmp_path, names, space):
    """A free BAO scale brings in the broadband terms, and a fixed one does not."""
    best = best_fit(config, tmp_path, f"fit.parameters={names}", f"fit.space={space}")
    params = {"alpha_perp": 1.0} | {name: {"prior": {"min": -9, "max": 9}} for name in best.names}
    model = cobaya.get_model(
        {"likelihood": likelihood(config, overrides=[f"fit.space={space}"]), "params": params}
    )
    assert model.loglike(best.parameters, return_derived=False) == pytest.approx(-best.chi2 / 2, abs=1e-6)


def test_camb_with_the_packaged_cosmology_gives_the_packaged_likelihood(config):
    pytest.importorskip("camb", reason="needs CAMB")
    cosmology = {"H0": 70, "ombh2": 0.0227, "omch2": 0.27 * 0.49 - 0.0227, "mnu": 0, "ns": 0.97}
    bias = {"bias": {"prior": {"min": -1, "max": 0}}}
    camb = cobaya.get_model(
        {
            "likelihood": likelihood(config, use_theory=True, theory_k_max=5),
            "theory": {"camb": {"path": "global"}},
            "params": cosmology | bias | {"sigma8": 0.8},
        }
    )
    plain = cobaya.get_model({"likelihood": likelihood(config), "params": bias})
    values = [[model.loglike([b], return_derived=False) for b in (-0.14, -0.16)] for model in (camb, plain)]
    assert abs(values[1][1] - values[1][0]) > 3
    np.testing.assert_allclose(*values, atol=0.2)


def test_a_stale_run_is_refused(config):
    with pytest.raises(cobaya.LoggedError, match="bins.theta"):
        cobaya.get_model(
            {"likelihood": likelihood(config, overrides=["bins.theta=0 0.01"]), "params": {"bias": -0.1}}
        )
