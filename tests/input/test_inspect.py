"""lyapx-inspect, and reading on several ranks."""

import subprocess
import sys

import delta_files as df
import numpy as np
import pytest

from lyapx.errors import LyapxError
from lyapx.files.config import load_config
from lyapx.stages.ingest import ingest
from lyapx.stages.inspection import describe, inspect, sky_area
from lyapx.stages.world import World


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


def test_the_area_of_a_patch():
    rng = np.random.default_rng(0)
    ra, dec = rng.uniform(0, 0.5, 12_000), np.arcsin(rng.uniform(0, 0.5, 12_000))
    assert sky_area(ra, dec) == pytest.approx(0.25 * np.degrees(1) ** 2, rel=0.1)


ON_RANKS = """
import pickle, sys
from lyapx.files.config import load_config
from lyapx.stages.ingest import ingest
from lyapx.stages.world import connect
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
