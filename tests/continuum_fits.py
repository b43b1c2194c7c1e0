"""Raw spectra through picca and QSOnic and then lyapx, against the true continua on the same spectra.

A writer's δ is (δ − ε)/(1 + ε), where 1 + ε is its continuum over the true one. Its noise is the true one
over (1 + ε)², which gives ε. The run on the true deltas also measures δ − ε and parts of it, as realisations.
"""

import os
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import fitsio
import numpy as np

import lyapx
from lyapx.files.config import load_config
from lyapx.files.mock_deltas import write_forests
from lyapx.files.px import read_px
from lyapx.maths.inference.combination import realisation
from lyapx.maths.inference.source import SpectrumSource
from lyapx.runtime.world import World
from lyapx.stages import correlate, decompose, project
from lyapx.stages.ingest import ingest
from lyapx.tasks import mock

TRUTH = lyapx.flux_model()
WRITERS = "picca", "qsonic"
# The realisations of the run on the true deltas.
VARIANTS = "true", "stack", "mean continuum", "picca's shift", "qsonic's shift", "opposite shift"
# The mock's forests are longer than the writers', and those than lyapx's, so all runs have the same pixels.
CONFIG = """
[input]
deltas = true
match_radius = 0
min_pixels = 150
[output]
directory = runs/true
[tracers]
catalogue = quasars.fits
[mock]
survey = desi
spectra = raw
flux = bounded
density = 200
z_quasar = 2.15 3
rest_frame = 1037 1208
[cuts]
rest_frame = 1041 1204
[bins]
z = 1.95 2.3 2.65 3
k_par = 0 0.00025 0.0005 0.00075 log(0.001, 0.02, 11)
theta = 0 log(0.0003, 0.0192, 7)
"""
PICCA_INI = """
[general]
out dir = {folder}/picca
overwrite = True
num processors = 1
[data]
type = DesisimMocks
catalogue = {folder}/raw/zcat.fits
input directory = {folder}/raw/spectra-16
analysis type = PK 1D
minimal snr pk1d = 0
save format = BinTableHDU
wave solution = lin
lambda max = 4820
lambda max rest frame = 1205
[corrections]
num corrections = 0
[masks]
num masks = 0
[expected flux]
type = Dr16FixedEtaFudgeExpectedFlux
eta value = 1
fudge value = 0
num iterations = {iterations}
num bins variance = 8
min num qso in fit = 10
"""


def run_program(writer, program, *arguments, timeout=900):
    """Run a program of a writer's environment, in the folder LYAPX_WRITERS."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    line = [Path(os.environ["LYAPX_WRITERS"]).resolve() / writer / "bin" / program, *map(str, arguments)]
    result = subprocess.run(line, capture_output=True, text=True, timeout=timeout, env=environment)
    assert result.returncode == 0, f"{line} failed:\n{result.stderr[-1500:]}"


@dataclass(frozen=True)
class Trial:
    """One mock in a folder, and the `keys` that change CONFIG for it. A writer gets `patience` seconds."""

    folder: Path
    keys: tuple[str, ...] = ()
    iterations: int = 5
    patience: float | None = 900

    def config(self, name="true", *keys):
        places = f"input.deltas={name}", f"output.directory=runs/{name}"
        return load_config(self.folder / "run.ini", [*self.keys, *places, *keys])

    def make_mock(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        (self.folder / "run.ini").write_text(CONFIG)
        mock.run(self.config(), World())

    def run_picca(self):
        """It divides by the stack of all forests, which also takes out the mean flux."""
        ini = self.folder / "picca.ini"
        ini.write_text(PICCA_INI.format(folder=self.folder, iterations=self.iterations))
        run_program("picca", "picca_delta_extraction.py", ini, timeout=self.patience)

    def run_qsonic(self):
        """It is given the mean flux, and a var_lss for its weights. It forces no sum to zero."""
        raw, var_lss = self.folder / "raw", self.folder / "var_lss.fits"
        table = {"LAMBDA": np.linspace(3500, 5000, 16), "VAR_LSS": np.linspace(0.05, 0.15, 16)}
        fitsio.write(var_lss, table, extname="STATS", clobber=True)
        # It ends with a fit of var_lss, which fails if many of its wavelengths have no forest.
        reddest = 1205 * (1 + self.config().mock.z_quasar[1])
        run_program(
            "qsonic",
            "qsonic-fit",
            *("--input-dir", raw / "spectra-16", "--catalog", raw / "zcat.fits", "--mock-analysis"),
            *("--forest-w1", 1040, "--forest-w2", 1205, "--wave2", reddest),
            *("--fiducial-meanflux", raw / "mean_flux.fits", "--fiducial-varlss", var_lss),
            *("--num-iterations", self.iterations, "--outdir", self.folder / "qsonic"),
            timeout=self.patience,
        )

    def forests(self, name):
        survey = ingest(self.config(name), World())
        forests = survey.load(np.arange(len(survey.catalogue)))
        survey.discard()
        return forests

    def measure(self, name, *keys):
        config = self.config(name, *keys)
        for stage in (decompose, project, correlate):
            stage.run(config, World())
        return read_px(config.output.directory / "px.h5")

    def measure_variants(self, *keys):
        """The Measurement of each of VARIANTS, with the allowance for a zero sum."""
        true = self.forests("true")
        picca, qsonic = (continuum_errors(true, self.forests(writer)) for writer in WRITERS)
        stack = common_part(true, [forest.delta for forest in true], rest_frame=False)
        mean_continuum = common_part(true, picca, rest_frame=True)
        opposite = [-error for error in qsonic]
        forests = [
            replace(forest, delta=(forest.delta - np.array([0 * forest.delta, *shifts])) * forest.usable)
            for forest, *shifts in zip(true, stack, mean_continuum, picca, qsonic, opposite, strict=True)
        ]
        write_forests(self.folder / "variants/delta-0.fits", forests)
        measurement = self.measure("variants", "systematics.zero_sum=yes", *keys)
        return {name: realisation(measurement, index) for index, name in enumerate(VARIANTS)}


def continuum_errors(true, fitted):
    """ε in the pixels of each true forest. It is zero in those that the writer dropped."""
    by_id, errors = {forest.id: forest for forest in fitted}, []
    for forest in true:
        errors.append(np.zeros(len(forest.wavelength)))
        if (other := by_id.get(forest.id)) is not None:
            pixels = [np.rint(each.wavelength[each.usable] / 0.8) for each in (forest, other)]
            _, ours, theirs = np.intersect1d(*pixels, return_indices=True)
            ours = np.flatnonzero(forest.usable)[ours]
            errors[-1][ours] = np.sqrt(forest.noise[ours] / other.noise[other.usable][theirs]) - 1
    return errors


def common_part(forests, values, *, rest_frame):
    """For each forest, the weighted mean of all forests' values at its wavelengths, in either frame.

    Each forest's own straight line is taken out first, as a continuum fit does.
    """
    cells, weights, residuals = [], [], []
    for forest, own in zip(forests, values, strict=True):
        scale = 1 + forest.z_quasar if rest_frame else 1
        cells.append(np.rint(forest.wavelength / scale / 0.8).astype(int))
        weights.append(1 / (forest.noise + 0.1))
        line = np.polynomial.Polynomial.fit(forest.velocity, own, 1, w=np.sqrt(weights[-1]))
        residuals.append(own - line(forest.velocity))
    cell, weight, residual = map(np.concatenate, (cells, weights, residuals))
    mean = np.bincount(cell, weight * residual) / np.maximum(np.bincount(cell, weight), 1e-30)
    return [mean[own] for own in cells]


def px_of(measurement, *, zero_sum=True):
    """Its Spectrum, with or without the allowance for a zero sum that it records."""
    if not zero_sum:
        measurement = replace(measurement, zero_sum=None)
    return lyapx.Spectrum.of(SpectrumSource(measurement, TRUTH, "gaussian"))


def without_chance(measurement, variants):
    """A writer's measurement, less the chance correlation of the continua's own shapes with signal and noise.

    That is the part of the power of δ − ε that changes sign with ε. QSOnic's ε gives it, as it has no stack.
    """

    def less_odd_part(sums, shifted, opposite):
        odd = np.nan_to_num(shifted.power - opposite.power).reshape(sums.gradient.shape) / 2
        return replace(sums, gradient=sums.gradient - np.einsum("tab,tb->ta", sums.fisher, odd))

    runs = measurement, variants["qsonic's shift"], variants["opposite shift"]
    return replace(less_odd_part(*runs), tracers=less_odd_part(*(run.tracers for run in runs)))


def scatter_of_change(spectrum, reference, templates):
    """The error of the change in the first parameter of a linear fit, with whitened `templates` as columns.

    It is from the scatter of the two spectra's differences about that fit.
    """
    ours, theirs = (
        each.source.sums(each.spectra[0]).power.reshape(predicted.shape) - predicted
        for each in (spectrum, reference)
        for predicted in [each.predicted(TRUTH)]
    )
    difference = reference.likelihood.whitened_changes(np.nan_to_num(ours - theirs)[None])[:, 0]
    estimator = np.linalg.pinv(templates)
    return np.linalg.norm(estimator[0] * (difference - templates @ (estimator @ difference)))


def amplitude_change(spectrum, reference):
    """How much higher the best-fitting amplitude of the truth is in one spectrum, and the error of that."""
    amplitudes = []
    for each in (spectrum, reference):
        predicted, likelihood = each.predicted(TRUTH), each.likelihood
        signal = predicted - each.predicted(np.zeros((1, 1, 1)))
        template = likelihood.whitened_changes(signal[None])[:, 0]
        amplitudes.append(template @ likelihood.residual(predicted) / (template @ template))
    return amplitudes[0] - amplitudes[1], scatter_of_change(spectrum, reference, template[:, None])


def bias_change(spectrum, reference):
    """The change of b in a fit of b and β to the pairs, and the error of that change. Both are in σ."""
    spectrum, reference = spectrum.without_p1d(), reference.without_p1d()
    ours, theirs = (lyapx.fit(each, ("bias", "beta"), spectra="forest") for each in (spectrum, reference))
    best, step = dict(zip(theirs.names, theirs.values, strict=True)), 1e-4
    centre = reference.predicted(TRUTH.updated(**best))
    slopes = [
        (reference.predicted(TRUTH.updated(**best | {name: value + step})) - centre) / step
        for name, value in best.items()
    ]
    error = scatter_of_change(spectrum, reference, reference.likelihood.whitened_changes(np.array(slopes)))
    return (ours.values[0] - theirs.values[0]) / theirs.errors[0], error / theirs.errors[0]
