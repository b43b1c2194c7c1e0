"""The files of a run, opened when a figure first needs them."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lyapx.display.bands import DrawnBands
from lyapx.files.config import Config
from lyapx.files.fit import read_fit
from lyapx.files.hdf5 import read_header
from lyapx.files.mock_deltas import MockFolder
from lyapx.files.models import flux_power, load_theory
from lyapx.maths.blinding import is_shifted
from lyapx.maths.fitting.result import Fit
from lyapx.maths.inference.band_grid import KIND_NAMES, ROUNDING
from lyapx.maths.inference.drawing import drawn_bands
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.function import FunctionTheory
from lyapx.maths.units import Array
from lyapx.runtime import loader
from lyapx.runtime.freshness import Freshness, State, fit_state
from lyapx.runtime.world import World
from lyapx.stages.convert import ConfiguredBands

log = logging.getLogger("lyapx")

# The share of its bands that a figure of P3D′ should show well.
_ENOUGH = 0.4


def _well_measured(spectrum: Spectrum) -> Array:
    """The bands of P3D′ whose errors are under half of the model. Their own values play no part."""
    return spectrum.error < spectrum.fiducial / 2


class NothingToDrawError(Exception):
    """A figure's input does not exist. The message says what is missing."""


@dataclass(frozen=True, eq=False)
class Results:
    """The output of the config's run, or that of another px.h5, such as a sum, and the files beside it.

    Attributes:
        skips_noise: Whether to refuse the figure of the BAO if the survey is too small to show it.
    """

    config: Config
    other_px: Path | None = None
    skips_noise: bool = False

    @property
    def px_path(self) -> Path:
        return self.other_px or self.config.output.directory / "px.h5"

    @cached_property
    def _freshness(self) -> Freshness:
        return Freshness(self.config, World())

    @cached_property
    def _run(self) -> loader.Run:
        self.file("px.h5", "correlate")
        return loader.current(self.config, self.other_px, self._freshness)

    def file(self, name: str, stage: str) -> Path:
        """A file that a stage writes. One of the config's own run must be up to date."""
        path = self.px_path if name == "px.h5" else self.px_path.parent / name
        if not path.exists():
            raise NothingToDrawError(f"there is no {path}")
        if self.other_px is None:
            self._freshness.require(stage)
        return path

    @property
    def blinding(self) -> str | None:
        """The tag of the data, or None before any were read."""
        paths = (self.px_path, self.px_path.parent / "spectra" / "index.h5")
        return next((read_header(path).blinding for path in paths if path.exists()), None)

    @cached_property
    def px(self) -> Spectrum:
        return Spectrum.of(self._run.source())

    @cached_property
    def tracers(self) -> Spectrum:
        if not self.px.source.has_tracers:
            raise NothingToDrawError("the run has no tracers; see tracers.catalogue")
        return self.px.tracers

    @property
    def has_pairs(self) -> bool:
        """Whether any band beyond P1D is measured."""
        return bool(np.any(self.px.measured & ~self.px.grid.is_p1d))

    @cached_property
    def p3d(self) -> Spectrum:
        """As in p3d.h5, with the zero modes marginalised."""
        if not self.has_pairs:
            raise NothingToDrawError("no θ bin holds a measured band")
        return ConfiguredBands(self.config, self.px).of_kind("p3d").without_zero_modes()

    @cached_property
    def polar(self) -> Spectrum:
        """P3D′ on the nodes of [convert].

        Those left auto are chosen for display: all redshifts are joined at the best measured one, and
        k̃ and μ̃ are thinned out until enough bands are well measured.
        """
        fine = self.polar_on()
        if _well_measured(fine).mean() > _ENOUGH:
            return fine
        k = fine.axes["k"]
        thinned: list[dict[str, ArrayLike]] = [
            {"mu": [0, 0.5, 1]},
            {"mu": [0, 0.5, 1], "k": np.r_[k[:-1:2], k[-1]]},
            {"mu": [0, 1], "k": np.r_[k[:-1:3], k[-1]]},
        ]
        tried = [fine]
        for nodes in thinned:
            tried.append(self.polar_on(**nodes))
            if _well_measured(tried[-1]).mean() > _ENOUGH:
                break
        return max(tried[::-1], key=lambda spectrum: _well_measured(spectrum).mean())

    def polar_on(self, **nodes: ArrayLike) -> Spectrum:
        """P3D′ on the nodes that [convert] names, or else on these, and by default at the best redshift."""
        named = {name: getattr(self.config.convert, name) for name in ("z", "k", "mu")}
        named = {name: values for name, values in named.items() if values is not None}
        return self.p3d.convert("polar", **{"z": self.px.axes["z"][self.best_redshifts(1)]} | nodes | named)

    def best_redshifts(self, count: int) -> Array:
        """The increasing indices of the z nodes with the most weight."""
        measurement = self.px.source.measurement
        weight = measurement.trace.reshape(measurement.bands.shape).sum(axis=1)
        return np.sort(np.argsort(-weight)[:count])

    @cached_property
    def _fit_state(self) -> State:
        state = fit_state(self.px_path.with_name("fit.h5"), self.config, self._run.header)
        if state.verdict == "stale":
            log.warning("no figure shows the fit: %s. Run lyapx-fit again", state.reason)
        return state

    @cached_property
    def fit(self) -> Fit:
        """The fit beside px.h5, if it is the one that the config describes."""
        if not self._fit_state.done:
            raise NothingToDrawError(f"{self._fit_state.reason}; run lyapx-fit")
        return read_fit(self.px_path.with_name("fit.h5"))

    @cached_property
    def _model(self) -> Theory:
        return load_theory(self.config)

    @cached_property
    def reference(self) -> tuple[str, Theory]:
        """The "truth" that the run's mock records, or else the config's "model".

        A blind run never gets the truth: its distance from the bands would be the secret shift.
        """
        folder, *others = self.config.input.deltas
        has_truth = not (others or self.other_px or is_shifted(self.blinding or ""))
        truth = MockFolder(folder).truth() if has_truth else None
        # Code that only a file's record names is never run.
        if truth is None or truth.theory is not None:
            return "model", self._model
        return "truth", flux_power(truth)

    @cached_property
    def theories(self) -> dict[str, Theory]:
        """The reference, and the "best fit" if there is one."""
        theories = dict([self.reference])
        try:
            parameters = self.fit.parameters
        except NothingToDrawError:
            return theories
        return theories | {"best fit": self._model.updated(**parameters)}

    def theories_of(self, spectrum: Spectrum) -> dict[str, Theory]:
        """Those that say something of these bands. A fit does only if it included their spectrum, or P1D."""
        theories, name = dict(self.theories), spectrum.grid.spectrum
        if "best fit" in theories:
            lacks_p1d = spectrum.kind == "p1d" and not self.config.fit.use_p1d
            if lacks_p1d or name not in self.fit.spectra:
                del theories["best fit"]
        return {label: each for label, each in theories.items() if name == "forest" or _has_tracers(each)}

    def curves(self, spectrum: Spectrum) -> dict[str, Array]:
        """What each theory predicts for the bands. A fit to another kind of band says so in its name."""
        theories = self.theories_of(spectrum)
        best = theories.pop("best fit", None)
        curves = {name: spectrum.expected(theory) for name, theory in theories.items()}
        if best is not None:
            space = self.fit.space
            name = "best fit" if space == spectrum.kind else f"best fit to {KIND_NAMES[space]}"
            curves[name] = spectrum.expected(replace(self.fit, model=best))
        return curves

    def drawn(
        self,
        spectrum: Spectrum,
        kept: Array | bool = True,
        *,
        units: str = "observed",
        otherwise: str = "",
    ) -> DrawnBands:
        """The measured bands among those that are `kept`, with the curves of the theories."""
        curves, is_fitted = self.curves(spectrum), self._within_fit(spectrum)
        bands = drawn_bands(spectrum, curves, kept=kept, is_fitted=is_fitted, units=units)
        if not len(bands):
            raise NothingToDrawError(otherwise or f"no band of {KIND_NAMES[spectrum.kind]} is measured")
        return bands

    def _within_fit(self, spectrum: Spectrum) -> Array | bool:
        """Whether each band lies within the cuts of [fit]. All do if no fit is drawn over them."""
        if "best fit" not in self.theories_of(spectrum):
            return True
        options, grid = self.config.fit, spectrum.grid
        ranges = {name: getattr(options, name) for name in ("z", "k_par", "theta") if name in grid.labels}
        inside = grid.matching({name: tuple(ends) for name, ends in ranges.items() if ends is not None})
        return inside if grid.kind == "xi" else inside & (grid.wavenumber <= options.k_max * (1 + ROUNDING))


def _has_tracers(theory: Theory) -> bool:
    return not isinstance(theory, FunctionTheory) or hasattr(theory.function, "tracer_cross")
