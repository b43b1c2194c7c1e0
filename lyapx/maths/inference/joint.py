"""The forests' own spectrum and that of tracers × forest, with one likelihood."""

from dataclasses import dataclass
from typing import Any

from lyapx.errors import LyapxError
from lyapx.maths.inference.band_grid import BandGrid
from lyapx.maths.inference.conversions import Conversion
from lyapx.maths.inference.labelled import History, LabelledLikelihood, joined
from lyapx.maths.inference.likelihood import Likelihood
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.units import Array


@dataclass(frozen=True, eq=False, repr=False)
class JointSpectrum(LabelledLikelihood):
    """Both spectra, with the covariance between them, to compare with a theory or to fit.

    Cuts and conversions apply to both, unless `only` names one. `power`, `error` and the like are flat, with
    the forests' bands first. `forest` and `tracers` give each spectrum alone, on its grid.
    """

    source: SpectrumSource
    forest_grid: BandGrid
    tracer_grid: BandGrid
    fiducial: Array
    likelihood: Likelihood
    history: History | None = None

    @classmethod
    def of(cls, source: SpectrumSource, *, keep_last: bool = False) -> "JointSpectrum":
        """Px, with the last k∥ band of each row marginalised unless `keep_last`."""
        likelihood = source.likelihood("joint")
        whole = cls(
            source=source,
            forest_grid=source.px_grid("forest"),
            tracer_grid=source.px_grid("tracers"),
            fiducial=likelihood.origin,
            likelihood=likelihood,
        )
        return whole._opened(keep_last=keep_last)

    def __repr__(self) -> str:
        return f"<JointSpectrum {self.kind}: {self.dof} degrees of freedom, {self.source.describe()}>"

    @property
    def grids(self) -> tuple[BandGrid, ...]:
        return self.forest_grid, self.tracer_grid

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw `forest` and `tracers` on a pair of axes, as `Spectrum.plot` does, and return the pair."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.figure(figsize=(11, 4.8), layout="constrained").subplots(1, 2)
        if not hasattr(ax, "__len__") or len(ax) != 2:
            raise LyapxError("two spectra need a pair of axes. To draw one, plot .forest or .tracers")
        of_forest = {name: value for name, value in options.items() if name != "part"}
        self.forest.plot(ax[0], **of_forest)
        self.tracers.plot(ax[1], **options)
        return ax

    def _with_bands(self, conversions: list[Conversion], likelihood: Likelihood) -> "JointSpectrum":
        forest, tracers = conversions
        return JointSpectrum(
            source=self.source,
            forest_grid=forest.grid,
            tracer_grid=tracers.grid,
            fiducial=joined([forest.fiducial, tracers.fiducial]),
            likelihood=likelihood,
        )


def px_of(source: SpectrumSource, spectra: str, *, keep_last: bool = False) -> Spectrum | JointSpectrum:
    """The measured Px of "forest", "tracers" or "joint"."""
    if spectra == "joint":
        return JointSpectrum.of(source, keep_last=keep_last)
    return Spectrum.of(source, spectra, keep_last=keep_last)
