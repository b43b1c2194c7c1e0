"""Forests that their own covariance cannot explain. One pixel of δ = 10⁶ outweighs a whole survey."""

import logging

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.units import Array

MAX_CHI2 = 10.0
REASON = "χ² far too large for its noise and the fiducial power"
# More outliers than both of these are no accident, and dropping them would bias the power.
MOST_OUTLIERS, LARGEST_SHARE = 3, 0.05
# No mistake in the noise or the fiducial power makes χ²/ν this large.
ABSURD = 1e6
SHOWN = 10

log = logging.getLogger("lyapx")


def find_outliers(ids: Array, reduced_chi2: Array, max_chi2: float) -> Array:
    """(n,) whether each forest's χ²/ν is over `max_chi2` times the median, or times 1 if that is more.

    The outliers are named in a warning, and too many are refused. An infinite `max_chi2` keeps all forests.
    """
    if np.isinf(max_chi2):
        return np.zeros(len(ids), bool)
    chi2 = np.where(np.isfinite(reduced_chi2), reduced_chi2, np.inf)
    median = float(np.quantile(chi2, 0.5, method="lower"))
    limit = max_chi2 * np.clip(median, 1, ABSURD)
    is_outlier = chi2 > limit
    advice = "Check δ, its noise, the resolution and weights.p1d"
    if count := np.count_nonzero(is_outlier):
        worst = np.argsort(-chi2, kind="stable")[: min(count, SHOWN)]
        named = ", ".join(f"{ids[index]} ({chi2[index]:.3g})" for index in worst)
        if count > SHOWN:
            named += ", ..."
        found = f"{count} of {len(ids)} forests have χ²/ν above {limit:.3g}: {named}"
        if count == len(ids) or count > max(MOST_OUTLIERS, LARGEST_SHARE * len(ids)):
            raise LyapxError(f"{found}. That is too many to drop. {advice}, or raise weights.max_chi2")
        log.warning("%s. They are left out", found)
    if median > max_chi2:
        log.warning(
            "a typical forest has χ²/ν = %.3g, so the weights and errors are wrong. %s", median, advice
        )
    return is_outlier
