"""lyapx-inspect, and reading on several ranks."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import delta_files as df
import numpy as np
import pytest
from scipy.spatial.distance import pdist

from lyapx.errors import LyapxError
from lyapx.files.config import load_config, parse_config
from lyapx.runtime.world import World
from lyapx.stages.ingest import ingest
from lyapx.tasks.inspection import describe, inspect, sky_area, starting_config


def test_inspect_names_the_missing_keys_and_writes_a_config_that_waits_for_them(tmp_path, lyapx):
    made, ini = df.spectra(12), tmp_path / "configs" / "start.ini"
    df.write_attributes(tmp_path / "run")
    df.write_images(tmp_path / "run/Delta/delta-1.fits", made, mod=7.5, blinding="desi_dr3")
    (tmp_path / "run").rename(tmp_path / "a #1 $run")
    arguments = "a #1 $run", "--write-config", ini, "--set", "cuts.min_snr=0.5"
    words = " ".join(lyapx("inspect", *arguments, cwd=tmp_path).stdout.split())
    for fact in ("picca images", "forests 12", "from WEIGHT", "resolution unknown", "order 1", "desi_dr3"):
        assert fact in words
    keys = {"input.var_lss_mod": 7.5, "input.resolution": 40, "input.allow_blinded": "yes"}
    assert all(f"missing key {key}" in words for key in keys)

    with pytest.raises(LyapxError, match="cannot be read until"):
        ingest(load_config(ini), World())
    config = load_config(ini, [f"{key}={value}" for key, value in keys.items()])
    df.assert_same(ingest(config, World()).load(range(12)), made)
    assert config.cuts.min_snr == 0.5

    text, again = ini.read_text(), lyapx("inspect", *arguments, cwd=tmp_path, check=False)
    assert again.returncode == 1 and "exists already" in again.stderr and ini.read_text() == text


def test_inspect_says_when_it_read_a_sample(tmp_path):
    for s in df.spectra(6):
        df.write_tables(tmp_path / f"delta-{s.id}.fits", [df.p1d(s)])
    words = " ".join(describe(inspect([tmp_path], [], 2)).split())
    assert "files 6; all that follows is for 2" in words and "forests 2" in words
    assert "missing keys none" in words


def test_no_config_is_written_if_no_forest_is_kept(tmp_path, lyapx):
    df.write_tables(tmp_path / "Delta/delta-1.fits", map(df.p1d, df.spectra(4)))
    arguments = "Delta", "--write-config", "new.ini", "--set", "cuts.min_snr=1000"
    done = lyapx("inspect", *arguments, cwd=tmp_path, check=False)
    assert done.returncode == 1 and "no forest was kept from 1 file(s): 4 dropped: S/N below" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["Delta"]


@pytest.fixture
def field(tmp_path):
    """The inspection of 80 forests in a square 0.005 rad wide."""
    rng = np.random.default_rng(0)
    made = [replace(s, ra=rng.uniform(0, 0.005), dec=rng.uniform(0, 0.005)) for s in df.spectra(80)]
    df.write_tables(tmp_path / "delta-1.fits", map(df.p1d, made))
    return inspect([tmp_path], [], None)


def test_the_written_bins_suit_a_small_field(field):
    bins, forests = parse_config(starting_config(field, [])).bins, field.contents.forests
    assert np.histogram(pdist(np.c_[forests["ra"], forests["dec"]]), bins.theta)[0].min() > 20
    assert 0.005 < bins.theta[-1] < 0.01 and 3 < len(bins.k_perp) < len(bins.theta)
    assert 0.01 < bins.k_par[-1] < np.pi / forests["pixel_width"].max()
    assert 10 < len(field.sample) < len(forests)


def test_a_sample_of_a_large_survey_gets_the_bins_of_the_bao_config(field):
    bins = parse_config(starting_config(replace(field, n_files=5000), [])).bins
    bao = load_config(Path(__file__).parents[2] / "configs" / "paper_bao.ini").bins
    assert bins.theta == pytest.approx(bao.theta) and bins.k_perp == pytest.approx(bao.k_perp)
    assert bins.k_par[:21] == pytest.approx(bao.k_par[:21])


def test_k_perp_follows_theta_bins_that_are_given(field):
    overrides = ["bins.theta=0 0.001 0.002 0.003"]
    bins = parse_config(starting_config(inspect(field.read, overrides, None), overrides)).bins
    assert bins.theta.tolist() == [0, 0.001, 0.002, 0.003] and bins.k_perp.tolist() == [0, 1047, 2094]


def test_the_area_of_a_patch():
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 0.5, 12_000), np.arcsin(rng.uniform(0, 0.5, 12_000))
    assert sky_area(ra, dec) == pytest.approx(0.25 * np.degrees(1) ** 2, rel=0.1)


ON_RANKS = """
import pickle, sys
from lyapx.files.config import load_config
from lyapx.stages.ingest import ingest
from lyapx.runtime.world import connect
world = connect()
survey = ingest(load_config(sys.argv[1]), world)
if world.rank == world.size - 1:
    with open(sys.argv[2], "wb") as file:
        pickle.dump((survey, survey.load(range(len(survey.catalogue)))), file)
"""


@pytest.mark.parametrize("images", [False, True])
def test_ranks_share_even_one_large_file_and_agree_with_one_process(tmp_path, images):
    made = df.spectra(32)
    made[5] = made[5].rows(slice(10))
    df.write_attributes(tmp_path)
    if images:
        df.write_images(tmp_path / "Delta/delta-1.fits", made)
    else:
        df.write_tables(tmp_path / "Delta/delta-1.fits", map(df.bao, made))
    keys = "input.resolution=40", "input.var_lss_mod=1", "systematics.remove_mean_delta=yes"
    (tmp_path / "run.ini").write_text(df.config_for(tmp_path, *keys).text())
    line = ["mpiexec", "-n", "3", sys.executable, "-c", ON_RANKS, tmp_path / "run.ini", tmp_path / "result"]
    subprocess.run(line, check=True, timeout=300)
    sizes = [path.stat().st_size for path in (tmp_path / "out").rglob("*.forests")]
    assert len(sizes) == 3 and max(sizes) < 0.4 * sum(sizes)

    theirs, their_forests = np.load(tmp_path / "result", allow_pickle=True)
    ours, forests = df.read(tmp_path, *keys)
    np.testing.assert_array_equal(theirs.catalogue, ours.catalogue)
    np.testing.assert_array_equal([f.delta for f in their_forests], [f.delta for f in forests])
    assert theirs.dropped == ours.dropped != {}
    assert not list((tmp_path / "out").rglob("*"))


def test_a_config_for_a_large_real_survey_has_the_jackknife(tmp_path):
    df.write_tables(tmp_path / "delta-1.fits", [df.p1d(s) for s in df.spectra(12)])
    inspection = inspect([tmp_path], [], None)
    few, many = (starting_config(replace(inspection, n_files=n), []) for n in (1, 100))
    assert "preset = desi" in few and "jackknife" not in few and "covariance = jackknife" in many
