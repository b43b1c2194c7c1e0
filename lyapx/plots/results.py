"""The files of a run, opened when a figure first needs them."""

import logging
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lyapx.files.config import Config
from lyapx.files.fit import read_fit
from lyapx.files.hdf5 import read_header
from lyapx.files.mock_deltas import MockFolder
from lyapx.files.models import flux_power, load_theory
from lyapx.maths.fitting.result import Fit
from lyapx.maths.inference.spectrum import Spectrum
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.function import FunctionTheory
from lyapx.maths.units import Array
from lyapx.runtime import loader
from lyapx.runtime.freshness import Freshness, State, fit_state
from lyapx.runtime.world import World
from lyapx.stages.convert import ConfiguredBands

log = logging.getLogger("lyapx")

LARGEST_ERROR = 2.0


def informative(spectrum: Spectrum) -> Array:
    """The bands of P3D or P3D′ worth drawing. Ignoring their values favours no fluctuation."""
    return spectrum.error < LARGEST_ERROR * spectrum.fiducial


class NothingToDrawError(Exception):
    """A figure's input does not exist. The message says what is missing."""


@dataclass(frozen=True, eq=False)
class Results:
    """The output of the config's run, or that of another px.h5, such as a sum, and the files beside it."""

    config: Config
    other_px: Path | None = None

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
        k̃ and μ̃ are thinned out if that leaves more bands worth drawing.
        """
        named = {name: getattr(self.config.convert, name) for name in ("z", "k", "mu")}
        named = {name: nodes for name, nodes in named.items() if nodes is not None}
        one_z = {"z": self.px.axes["z"][self.best_redshifts(1)]}
        fine = self.p3d.convert("polar", **one_z | named)
        if informative(fine).mean() > 0.5:
            return fine
        k = fine.axes["k"]
        thinned: list[dict[str, ArrayLike]] = [
            {"mu": [0, 0.5, 1]},
            {"mu": [0, 0.5, 1], "k": np.r_[k[:-1:2], k[-1]]},
            {"mu": [0, 1], "k": np.r_[k[:-1:3], k[-1]]},
        ]
        coarse = (self.p3d.convert("polar", **one_z | nodes | named) for nodes in thinned)
        return max([fine, *coarse], key=lambda spectrum: informative(spectrum).sum())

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
        """The "truth" that the run's mock records, or else the config's "model"."""
        folder, *others = self.config.input.deltas
        truth = None if others or self.other_px else MockFolder(folder).truth()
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

    def theories_of(self, spectrum: str) -> dict[str, Theory]:
        """Those that say something of "forest" or "tracers". A fit does only if it included that spectrum."""
        theories = dict(self.theories)
        if "best fit" in theories and spectrum not in self.fit.spectra:
            del theories["best fit"]
        return {name: each for name, each in theories.items() if spectrum == "forest" or _has_tracers(each)}

    def curves(self, spectrum: Spectrum) -> dict[str, Array]:
        """What each theory predicts for the bands."""
        theories = self.theories_of(spectrum.grid.spectrum)
        return {name: spectrum.expected(theory) for name, theory in theories.items()}


def _has_tracers(theory: Theory) -> bool:
    return not isinstance(theory, FunctionTheory) or hasattr(theory.function, "tracer_cross")
