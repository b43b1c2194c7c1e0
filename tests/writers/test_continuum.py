"""A small version of benchmarks/validation/continuum.py: fitted continua against the true ones."""

import numpy as np
import pytest
from continuum_fits import WRITERS, Trial, amplitude_change, bias_change, continuum_errors, px_of

pytestmark = pytest.mark.slow

# Few and quiet forests, which all overlap. In a field of under 1 deg², picca's stack would hold so much of
# the signal that dividing by it raises the power by about 3%.
KEYS = (
    "tracers.catalogue=none",
    "mock.forests=250",
    "mock.density=80",
    "mock.z_quasar=2.5 2.7",
    "mock.noise=0.25",
    "mock.noise_spread=0.3",
    "bins.z=1.95 2.3 2.7",
    "bins.k_par=0 0.00033 0.00066 0.001 0.002 0.004 0.007 0.01 0.013",
    "bins.theta=0 0.0007 0.0015 0.003 0.006",
    "accuracy.fisher=local",
)


@pytest.fixture(scope="module")
def trial(run_writer, tmp_path_factory):
    trial = Trial(tmp_path_factory.mktemp("continuum"), KEYS, iterations=3)
    trial.make_mock()
    trial.run_picca()
    trial.run_qsonic()
    return trial


@pytest.fixture(scope="module")
def runs(trial):
    runs = {writer: trial.measure(writer) for writer in WRITERS}
    return runs | {"true": trial.measure("true", "systematics.zero_sum=yes")}


def compared(runs, writer):
    """The writer's Px, and that of the true continua with the same allowance for a zero sum."""
    return px_of(runs[writer]), px_of(runs["true"], zero_sum=writer == "picca")


@pytest.mark.parametrize("writer", WRITERS)
def test_a_writers_deltas_are_the_mocks_with_another_continuum(trial, writer):
    true, fitted = trial.forests("true"), trial.forests(writer)
    by_id, errors = {forest.id: forest for forest in fitted}, continuum_errors(true, fitted)
    assert len(true) == len(fitted) == 250
    for forest, error in zip(true, errors, strict=True):
        other = by_id[forest.id]
        np.testing.assert_allclose(other.delta, (forest.delta - error) / (1 + error), atol=1e-4)
        np.testing.assert_allclose(
            other.resolution_matrix[forest.usable], forest.resolution_matrix[forest.usable], atol=2e-3
        )
    assert 0.02 < np.concatenate(errors).std() < 0.12


def test_only_piccas_deltas_sum_to_zero(runs):
    assert runs["picca"].zero_sum is not None and runs["qsonic"].zero_sum is None


@pytest.mark.parametrize("writer", WRITERS)
def test_fitted_continua_give_the_true_ones_power(runs, writer):
    """To 0.5% in Px and 1% in P1D, beyond the scatter of the differences in so small a sample.

    Below 0.001 s/km the continua's own shapes add power to P1D, and scatter to Px.
    """
    pair = [each.select(k_par=(0.00099, 1)) for each in compared(runs, writer)]
    px, px_error = amplitude_change(*(each.without_p1d() for each in pair))
    p1d, p1d_error = amplitude_change(*(each.select(theta=0) for each in pair))
    print(f"Px {px:+.2%} ± {px_error:.2%}, P1D {p1d:+.2%} ± {p1d_error:.2%}")
    assert abs(px) < 0.005 + 3 * px_error < 0.04
    assert abs(p1d) < 0.01 + 3 * p1d_error < 0.025


def test_fitted_continua_leave_the_bias_as_it_is(trial, runs):
    """With 250 forests the allowance misses about 1% of Px, so picca meets true deltas with a zero sum."""
    stacked = trial.measure("true", "systematics.remove_mean_delta=yes", "output.directory=runs/stacked")
    pairs = (px_of(runs["picca"]), px_of(stacked)), compared(runs, "qsonic")
    shifts = [bias_change(*(each.select(k_par=(0.00099, 1)) for each in pair))[0] for pair in pairs]
    print("b moves by", *(f"{shift:+.2f}σ" for shift in shifts))
    assert np.abs(shifts).max() < 0.3


def test_piccas_px_is_too_low_if_the_zero_sum_is_ignored(runs):
    pair = (px_of(runs[name], zero_sum=False).without_p1d() for name in ("picca", "true"))
    assert amplitude_change(*pair)[0] < -0.05
