"""A small version of docs/validation/noise_free.rst: fewer bins and forests, for as many pairs as DR2 has."""

import numpy as np
import pytest
from desi_truth import ALPHA_PAR, ALPHA_PERP, Truth, sky_power
from expected_gradient import Field, SharedNoise, with_gradient
from noise_free import (
    LEFT_OUT,
    SMALL_BANDS,
    SMALL_EDGES,
    expected_survey,
    offsets,
    representative,
    spectrum_of,
    true_model,
)

# The share of each row's pairs that lie on one petal, from `petal_shares` and DESI's fibres.
PETAL = np.r_[1, 0.886, 0.730, 0.491, 0.250, 0.098, 0.035, 0.012, 0.003, np.zeros(5)]
# The weakest terms are found less exactly.
ROUGHER = {"C IV": 0.1, "BAO damping": 0.1, "ionising background": 0.06}


@pytest.fixture(scope="module")
def survey():
    """Its realisations are the gradients of the sky, of a field with a moved peak, and of a stretched one."""
    sky = SharedNoise(sky_power, PETAL, SMALL_BANDS)
    fields = [Field(truth.parts(), SMALL_BANDS, SMALL_EDGES) for truth in (Truth(), Truth(stretched=True))]
    return expected_survey([sky, *fields], representative(5), SMALL_BANDS, SMALL_EDGES)


@pytest.fixture(scope="module")
def stretched(survey):
    return spectrum_of(with_gradient(survey, survey.realisations[2]))


def test_the_scales_the_bias_and_beta_come_back(survey):
    pulls, _ = offsets(spectrum_of(with_gradient(survey, survey.realisations[:2].sum(axis=0))), "BAO")
    assert set(pulls) == {"bias", "beta", "alpha_par", "alpha_perp"}
    assert max(abs(pull) for pull, _ in pulls.values()) < 0.2


@pytest.mark.parametrize("term", [term for term in LEFT_OUT if term != "sky residual"])
def test_each_term_is_needed_at_its_own_size(stretched, term):
    """The best amplitude of what a term adds to the bands, all else being true, is 1."""
    model = true_model(SMALL_BANDS).updated(
        sky_amplitude=0.0, alpha_par_smooth=ALPHA_PAR, alpha_perp_smooth=ALPHA_PERP
    )
    with_term, without = (
        stretched.likelihood.residual(stretched.predicted(each))
        for each in (model, model.updated(**dict.fromkeys(LEFT_OUT[term], 0.0)))
    )
    added = without - with_term
    assert added @ without / (added @ added) == pytest.approx(1, abs=ROUGHER.get(term, 0.02))
