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
@pytest.mark.slow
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


THEORY = """
import lyapx

def power(z, k_perp, k_par, Amplitude=1.1):
    open(__file__ + ".ran", "w").close()
    return Amplitude * lyapx.flux_model()(z, k_perp, k_par)
"""


def test_a_users_theory_is_fitted_and_sampled_but_never_run_by_its_result(config, tmp_path):
    (tmp_path / "mine.py").write_text(THEORY)
    named = f"model.theory={tmp_path / 'mine.py'}:power"
    best, built_in = (
        best_fit(config, tmp_path, named),
        best_fit(config, tmp_path / "b", "fit.parameters=bias"),
    )
    assert best.parameters == pytest.approx({"Amplitude": (built_in.values[0] / 0.14) ** 2}, rel=1e-3)
    params = {"Amplitude": {"prior": {"min": 0, "max": 9}}}
    model = cobaya.get_model({"likelihood": likelihood(config, overrides=[named]), "params": params})
    assert model.loglike(best.parameters, return_derived=False) == pytest.approx(-best.chi2 / 2, abs=1e-6)

    (tmp_path / "mine.py.ran").unlink()
    (tmp_path / "mine.py").write_text("open(__file__ + '.ran', 'w')\n" + THEORY)
    with pytest.raises(lyapx.LyapxError, match="never runs code"):
        lyapx.open(tmp_path / "fit.h5").model(2.3, 100.0, 1e-3)
    assert not (tmp_path / "mine.py.ran").exists()


@pytest.mark.parametrize("sampled", ["bias beta", "bias hcd_bias"])
def test_linear_parameters_are_marginalised_as_in_the_fit(config, tmp_path, sampled):
    settings = [
        f"fit.parameters={sampled} sky_amplitude",
        "fit.priors=sky_amplitude 0.1 1",
        "model.hcd_bias=-0.02",
    ]
    best = best_fit(config, tmp_path, *settings)
    params = {name: {"prior": {"min": -9, "max": 9}} for name in sampled.split()}
    model = cobaya.get_model({"likelihood": likelihood(config, overrides=settings), "params": params})
    value = model.loglike(best.values[:2], return_derived=False)
    assert value == pytest.approx(-best.chi2 / 2, abs=1e-6)


def test_the_ranges_of_the_fit_are_those_of_the_api(config, tmp_path):
    best = best_fit(config, tmp_path, "fit.theta=0.001 0.009", "fit.z=2.3 3", "fit.k_par=0.001 0.003")
    labels = (px := lyapx.open(config)).labels
    kept = np.isin(labels["theta"].round(6), [0.0015, 0.003, 0.0055, 0.009]) & (labels["z"] > 2.2)
    expected = lyapx.fit(px.select(kept & (labels["k_par"] > 0.0009) & (labels["k_par"] < 0.0031)).cut(0.005))
    assert (best.space, best.dof) == ("px", expected.dof)
    np.testing.assert_allclose(best.values, expected.values, rtol=1e-6)


def test_the_command_writes_its_extras_and_spares_a_foreign_chain(config, tmp_path, capsys):
    getdist = pytest.importorskip("getdist")
    arguments = [str(config), "-o", str(tmp_path / "b.h5"), "--set", "fit.parameters=bias"]
    arguments += ["--profile", "bias", "--posterior", "--max-steps", "20"]
    assert fit.main(arguments) == 0
    assert "NOT converged" in capsys.readouterr().out
    result = lyapx.open(tmp_path / "b.h5")
    chain = getdist.loadMCSamples(str(tmp_path / "chains" / "b"), no_cache=True)
    assert chain.mean("bias") == pytest.approx(result.posterior["bias"].mean())
    assert np.diff(result.profiles["bias"].interval()) == pytest.approx(2 * result.errors[0], rel=0.05)

    (tmp_path / "chains" / "b.txt").write_text("1 0 0\n")
    assert fit.main(arguments) == 1
    assert (tmp_path / "chains" / "b.txt").read_text() == "1 0 0\n"
