"""The one way from a px.h5 to a likelihood, for every command, the Python API and Cobaya.

A run that is named by its config must be up to date with that config and its input files: `current`.
A result that is named by its own path means what it records, whatever has changed since: `as_recorded`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.config import Config, parse_config
from lyapx.files.config.ini import read_override
from lyapx.files.hdf5 import Header, read_header
from lyapx.files.models import flux_power
from lyapx.files.p3d import read_linear_copy, read_measurement, read_sideband_copy
from lyapx.files.px import read_px
from lyapx.maths.bands import PAIR_ROWS
from lyapx.maths.blinding import is_shifted, tags_of_deltas
from lyapx.maths.inference.source import SpectrumSource
from lyapx.maths.measurement import Measurement
from lyapx.maths.theory.base import Theory
from lyapx.maths.theory.p3d import FluxPower
from lyapx.runtime.blinding import check_sideband
from lyapx.runtime.first_release import misread_linear_power, warn_if_misread
from lyapx.runtime.freshness import Freshness
from lyapx.runtime.provenance import new_header, output_path
from lyapx.runtime.world import World

log = logging.getLogger("lyapx")

_SIDEBAND, _LINEAR_POWER = "systematics.sideband", "model.linear_power"


@dataclass(frozen=True, eq=False)
class Run:
    """A px.h5, and the config whose model, covariance and side band apply. Nothing is checked."""

    config: Config
    path: Path

    @cached_property
    def header(self) -> Header:
        return read_header(self.path, "px")

    def measurement(self) -> Measurement:
        return read_px(self.path)

    def model(self) -> FluxPower:
        return flux_power(self.config.model)

    def sideband(self) -> Measurement | None:
        """The side band that is to be subtracted, if the config names one."""
        if (path := self.config.systematics.sideband) is None:
            return None
        ours = self.header.blinding
        check_sideband(
            path,
            read_header(path).blinding,
            forest_tags=tags_of_deltas(ours),
            is_forest_shifted=is_shifted(ours),
        )
        warn_if_misread(path)
        return read_px(path)

    def source(self, model: Theory | None = None) -> SpectrumSource:
        """All that a likelihood is made from. `model` takes the place of the config's."""
        measurement = self.measurement()
        has_pairs = measurement.n_pairs[PAIR_ROWS].any()
        is_uniform = has_pairs and measurement.sky is None and not measurement.parts
        if is_uniform and self.config.errors.covariance != "fisher":
            log.warning(
                "%s has no sky statistics, so its errors take the survey as uniform. They are too small if "
                "it is patchy, a sum, or leaves out same-plate pairs: run lyapx-correlate --force",
                self.path,
            )
        return SpectrumSource(
            measurement=measurement,
            model=model or self.model(),
            covariance=self.config.errors.covariance,
            p1d_covariance=self.config.errors.p1d_covariance,
            sideband=self.sideband(),
            blinding=self.header.blinding,
        )

    def header_for(self, product: str, settings: dict[str, str], seconds: float = 0.0) -> Header:
        """The record of a fit or an export of this px.h5, which depends on these further settings."""
        header = new_header(self.config, product, World(), self.header, seconds=seconds)
        return replace(header, settings=self.header.settings | settings, blinding=self.header.blinding)


@dataclass(frozen=True, eq=False)
class _RecordedRun(Run):
    """A px.h5 or p3d.h5 whose config is the one that it records.

    Attributes:
        converted: The p3d.h5 made from it, which holds copies of the files that the config names.
        overridden: The keys that the user has set anew.
    """

    converted: Path | None
    overridden: frozenset[str]

    @cached_property
    def header(self) -> Header:
        return read_header(self.path)

    def measurement(self) -> Measurement:
        return read_measurement(self.path) if self.path == self.converted else read_px(self.path)

    def model(self) -> FluxPower:
        section = self.config.model
        if isinstance(section.linear_power, Path) and _LINEAR_POWER not in self.overridden:
            if self.converted:
                if misread_linear_power(self.converted, self.config):
                    message = "%s was made by an earlier lyapx, which misread %s. Run lyapx-convert again"
                    log.warning(message, self.converted, _LINEAR_POWER)
                return flux_power(section, linear=read_linear_copy(self.converted, section.linear_power_z))
            self._check_unchanged(_LINEAR_POWER)
        return super().model()

    def sideband(self) -> Measurement | None:
        if self.config.systematics.sideband is not None and _SIDEBAND not in self.overridden:
            if self.converted:
                return read_sideband_copy(self.converted)
            self._check_unchanged(_SIDEBAND)
        return super().sideband()

    def _check_unchanged(self, key: str) -> None:
        recorded, now = self.header.settings.get(key), self.config.by_content([key])[key]
        file = f"{key} = {self.config.typed(key)}"
        if recorded is None:
            log.warning("%s does not record the content of %s, which is taken as it is now", self.path, file)
        elif recorded != now:
            raise LyapxError(
                f"the content of {file} has changed since {self.path} was made. "
                "To use it as it is now, run lyapx-convert or open the run's config"
            )


def current(config: Config, px_path: Path | None = None, freshness: Freshness | None = None) -> Run:
    """The config's own px.h5, which must be up to date, or else another one, which is taken as it is.

    Args:
        freshness: That of this config, if the caller has one, so that the input is checked only once.
    """
    if px_path is not None:
        read_header(px_path, "px")
        warn_if_misread(px_path)
        return Run(config, px_path)
    (freshness or Freshness(config, World())).require("correlate")
    return Run(config, output_path(config, "correlate"))


def as_recorded(path: Path, overrides: Sequence[str] = (), *, kind: str = "px") -> Run:
    """A px.h5 with the choices of its last conversion (or else its own), or a p3d.h5 with its own."""
    header = read_header(path, kind)
    warn_if_misread(path)
    converted = path if kind == "p3d" else _conversion_of(path, header)
    config = parse_config(read_header(converted or path).config, overrides)
    overridden = frozenset(f"{entry.section}.{entry.key}" for entry in map(read_override, overrides))
    return _RecordedRun(config=config, path=path, converted=converted, overridden=overridden)


def _conversion_of(px_path: Path, header: Header) -> Path | None:
    path = px_path.with_name("p3d.h5")
    return path if path.exists() and read_header(path).source == header.created else None


def check_same_blinding(first: Path, other: Path) -> None:
    ours, theirs = read_header(first).blinding, read_header(other).blinding
    if ours != theirs:
        raise LyapxError(f"{other} has the blinding tag {theirs!r}, but {first} has {ours!r}")
