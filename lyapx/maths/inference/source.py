"""What every representation of one measurement shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lyapx.errors import LyapxError
from lyapx.maths.inference.combination import check_same_bins, is_repeat
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.prediction import Predictor
from lyapx.maths.inference.px_likelihood import px_likelihood
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.p3d import FluxPower


@dataclass(frozen=True, eq=False)
class SpectrumSource:
    """A measurement, and the choices that turn it into a likelihood.

    Attributes:
        model: The fiducial P3D, whose cosmology gives the comoving labels.
        covariance: fisher, gaussian, jackknife or bootstrap.
        sideband: A measurement of metal power on the same bins, to subtract.
    """

    measurement: Measurement
    model: FluxPower
    covariance: str
    sideband: Measurement | None = None
    blinding: str = "none"

    def __post_init__(self) -> None:
        if self.sideband is not None:
            check_same_bins(self.measurement, self.sideband, "the side band")
            if is_repeat(self.measurement, self.sideband):
                raise LyapxError("the side band is the forest's own measurement")

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.measurement)

    def describe(self) -> str:
        """The choices, in a few words."""
        words = [f"{self.covariance} covariance", f"blinding {self.blinding}"]
        return ", ".join(words + ["side band subtracted"] * (self.sideband is not None))

    def likelihood(self) -> Likelihood:
        """The likelihood of all Px bands, with the side band subtracted."""
        forest = px_likelihood(self.measurement, self.covariance, self.model)
        if self.sideband is None:
            return forest
        metals = px_likelihood(self.sideband, self.covariance, self.model)
        return forest.less(metals.shifted(Predictor(self.sideband)(np.zeros((1, 1, 1)))))
