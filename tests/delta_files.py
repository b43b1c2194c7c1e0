"""Small delta files in each layout, written from the formats' descriptions, and a way to read them back."""

from dataclasses import dataclass, field, replace

import fitsio
import numpy as np

from lyapx.files.config import parse_config
from lyapx.runtime.world import World
from lyapx.stages.ingest import ingest

LINEAR = 3600.0 + 0.8 * np.arange(2400)
LOGARITHMIC = 10 ** (3.5563 + 1e-4 * np.arange(1900))
STACK_LOGLAM = np.log10(3599.9 + 0.8 * np.arange(2600))


# Cubic in log λ, so that a cubic spline through any nodes is exact, and a linear one is not.
def eta(wavelength):
    return 1.2 + 30 * np.log10(wavelength / 4000) ** 3


def var_lss(wavelength):
    return 0.06 + 4 * np.log10(wavelength / 3500) ** 2


def fudge(wavelength):
    return 1e-4 + 0 * wavelength


def stack(wavelength):
    """A value for each 0.8 Å, too jagged for any rule but the nearest."""
    return 1 + 0.1 * np.sin(np.abs(STACK_LOGLAM - np.log10(wavelength)[:, None]).argmin(axis=1))


@dataclass
class Spectrum:
    id: int
    ra: float
    dec: float
    z: float
    wavelength: np.ndarray
    delta: np.ndarray
    noise: np.ndarray
    header: dict = field(default_factory=dict)

    @property
    def continuum(self):
        return 2 + np.cos(self.wavelength / 50)

    def weight(self, mod=1.0):
        pipeline = self.noise / eta(self.wavelength)
        return 1 / (self.noise + mod * var_lss(self.wavelength) + fudge(self.wavelength) / pipeline)

    def rows(self, kept):
        return replace(self, wavelength=self.wavelength[kept], delta=self.delta[kept], noise=self.noise[kept])


def spectra(count=3, grid=LINEAR, pixels=60, seed=0, first_id=100):
    rng = np.random.default_rng(seed)
    made = []
    for index in range(count):
        start = rng.integers(300, 700)
        wavelength = grid[start : start + pixels]
        position = 1 + 0.01 * rng.random(), 0.3 + 0.01 * rng.random(), wavelength[-1] / 1190 - 1
        delta, noise = rng.normal(0, 0.5, pixels), rng.uniform(0.05, 1, pixels)
        made.append(Spectrum(first_id + index, *position, wavelength, delta, noise))
    return made


def write_tables(path, tables):
    """One HDU for each (header, columns); entries that are None are left out."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with fitsio.FITS(path, "rw", clobber=True) as file:
        file.write(None)
        for header, columns in tables:
            header, columns = ({k: v for k, v in d.items() if v is not None} for d in (header, columns))
            name = header.pop("EXTNAME", None)
            file.write(list(columns.values()), names=list(columns), header=header, extname=name)
    return path


def _position(s):
    return {"RA": s.ra, "DEC": s.dec, "Z": s.z}


def old_p1d(s):
    header = {"THING_ID": s.id, **_position(s), "ORDER": 0, "MEANRESO": 75.0, "PLATE": 4000}
    columns = {"LOGLAM": np.log10(s.wavelength), "DELTA": s.delta, "IVAR": 1 / s.noise, "DIFF": 0 * s.delta}
    return header | s.header, columns


def old_bao(s, mod=1.0):
    header = {"EXTNAME": str(s.id), "THING_ID": s.id, **_position(s), "ORDER": 1, "PLATE": 4000}
    columns = {"LOGLAM": np.log10(s.wavelength), "DELTA": s.delta, "WEIGHT": s.weight(mod)}
    return header | s.header, columns | {"CONT": s.continuum}


def bao(s, mod=1.0):
    header = {
        "LOS_ID": s.id,
        "TARGETID": s.id,
        **_position(s),
        "BLINDING": "none  ",
        "WAVE_SOLUTION": "lin  ",
    }
    ivar = eta(s.wavelength) / (s.noise * (s.continuum * stack(s.wavelength)) ** 2)
    columns = {"LAMBDA": s.wavelength, "DELTA": s.delta, "WEIGHT": s.weight(mod), "CONT": s.continuum}
    return header | s.header, columns | {"IVAR": ivar}


def p1d(s):
    header, columns = bao(s)
    extra = {"WEIGHT": 1 + 0 * s.delta, "IVAR": 1 / s.noise, "DIFF": 0 * s.delta}
    return {"MEANRESO": 50.0, "ORDER": 0} | header, columns | extra


def qsonic(s):
    header, columns = bao(s)
    header = {"EXTNAME": f"{s.id}-B", "RSNR": 2.0, "SMSCALE": 16.0} | header
    return header, columns | {"IVAR": (0.9 + s.wavelength / 2e4) / s.noise}


def raw_mock(s):
    header, columns = old_bao(s)
    return header | {"PLATE": s.id, "MJD": s.id}, columns | {
        "CONT": 1 + 0 * s.delta,
        "WEIGHT": 4 + 0 * s.delta,
    }


def write_images(path, made, grid=LINEAR, mod=1.0, blinding="none", delta="DELTA", axis="LAMBDA", **metadata):
    images = {name: np.full((len(made), len(grid)), np.nan) for name in (delta, "WEIGHT", "CONT")}
    for row, s in enumerate(made):
        for image, values in zip(images.values(), (s.delta, s.weight(mod), s.continuum), strict=True):
            image[row, grid.searchsorted(s.wavelength)] = values
    metadata |= {"LOS_ID": [s.id for s in made]}
    metadata |= {name: [_position(s)[name] for s in made] for name in ("RA", "DEC", "Z")}
    path.parent.mkdir(parents=True, exist_ok=True)
    with fitsio.FITS(path, "rw", clobber=True) as file:
        file.write(None)
        file.write(
            grid if axis == "LAMBDA" else np.log10(grid), extname=axis, header={"DELTA_LOG_LAMBDA": 0.0}
        )
        table = {name: np.array(values) for name, values in metadata.items()}
        file.write(table, extname="METADATA", header={"BLINDING": blinding} if blinding else None)
        for name, image in images.items():
            file.write(image, extname=name)
            file[-1].write_checksum()
    return path


def write_attributes(folder, *, old=False, order=1, **changes):
    nodes = np.geomspace(3600, 5500, 5)
    variances = {
        "LOGLAM": np.log10(nodes),
        "ETA": eta(nodes),
        "VAR_LSS": var_lss(nodes),
        "FUDGE": fudge(nodes),
    }
    stacked = {"LOGLAM": STACK_LOGLAM, "STACK": 1 + 0.1 * np.sin(np.arange(len(STACK_LOGLAM)))}
    tables = [
        ({"EXTNAME": "STACK_DELTAS"}, stacked),
        ({"EXTNAME": "VAR_FUNC"}, variances | changes),
        ({"EXTNAME": "FIT_METADATA", "FITORDER": order}, {"LOS_ID": np.arange(2)}),
    ]
    if old:
        headers = {"FITORDER": order}, {}
        tables = [(h, {k.lower(): v for k, v in t[1].items()}) for h, t in zip(headers, tables, strict=False)]
    return write_tables(folder / "Log" / "delta_attributes.fits.gz", tables)


def write_qsonic_attributes(folder):
    nodes = np.linspace(3600, 5500, 6)
    final = {"lambda": nodes, "var_lss": var_lss(nodes), "eta": 0.9 + nodes / 2e4}
    tables = [({"EXTNAME": "VAR_FUNC"}, final), ({"EXTNAME": "VAR_FUNC-1"}, final | {"eta": 0 * nodes + 1})]
    return write_tables(folder / "attributes.fits", tables)


def config_for(folder, *settings, deltas="Delta"):
    text = f'[input]\ndeltas = "{folder / deltas}"\n[output]\ndirectory = "{folder / "out"}"'
    return parse_config(text, settings)


def read(folder, *settings, deltas="Delta"):
    """The survey in folder/Delta, and all its forests."""
    survey = ingest(config_for(folder, *settings, deltas=deltas), World())
    forests = survey.load(range(len(survey.catalogue)))
    survey.discard()
    return survey, forests


def read_tables(folder, tables, *settings):
    write_tables(folder / "Delta" / "delta-1.fits", tables)
    return read(folder, *settings)


def assert_same(forests, made, *, noiseless=False):
    """The unmasked pixels of the forests are exactly those of the spectra."""
    assert [forest.id for forest in forests] == [s.id for s in made]
    for forest, s in zip(forests, made, strict=True):
        np.testing.assert_allclose([forest.ra, forest.dec, forest.z_quasar], [s.ra, s.dec, s.z], rtol=1e-12)
        np.testing.assert_allclose(forest.wavelength[forest.usable], s.wavelength, rtol=1e-10)
        np.testing.assert_array_equal(forest.delta[forest.usable], s.delta)
        np.testing.assert_allclose(forest.noise[forest.usable], s.noise * (not noiseless), rtol=1e-6)
        assert forest.usable[0] and forest.usable[-1] and not forest.delta[~forest.usable].any()
