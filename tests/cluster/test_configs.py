"""The configs that come with lyapx."""

from pathlib import Path

import numpy as np
import pytest

from lyapx.files.config import load_config, parse_config
from lyapx.files.job_script import job_script
from lyapx.runtime.world import World
from lyapx.stages.ingest import ingest

CONFIGS = Path(__file__).parents[2] / "configs"
NAMES = sorted(path.stem for path in CONFIGS.glob("*.ini"))


def test_the_manual_lists_every_config():
    manual = (CONFIGS.parent / "docs" / "cluster.rst").read_text()
    assert len(NAMES) >= 6
    assert [name for name in NAMES if f"``{name}.ini``" not in manual] == []


@pytest.mark.parametrize("name", NAMES)
def test_a_config_parses_and_writes_where_git_ignores(name, tmp_path):
    config = load_config(CONFIGS / f"{name}.ini")
    # The settings include the catalogues' content, and lyapx-mock has yet to write them.
    catalogues = {
        "tracers.catalogue": config.tracers.catalogue,
        "cuts.dla_catalogue": config.cuts.dla_catalogue,
    }
    (tmp_path / "empty.fits").touch()
    empty = [f"{key}={tmp_path / 'empty.fits'}" for key, path in catalogues.items() if path is not None]
    config = load_config(CONFIGS / f"{name}.ini", empty)
    assert parse_config(config.text()).settings("convert") == config.settings("convert")
    assert config.output.directory.resolve() == CONFIGS.parent.resolve() / "runs" / name
    assert "#SBATCH --constraint=cpu" in job_script(config, "project", ["lyapx-project"])


def test_the_bao_config_is_finer_than_the_papers_and_shares_its_mock():
    coarse, fine = (load_config(CONFIGS / f"paper_{name}.ini") for name in ("boss", "bao"))
    assert (vars(fine.mock), vars(fine.model)) == (vars(coarse.mock), vars(coarse.model))
    assert fine.input.deltas == coarse.input.deltas
    for name, scale in (("k_par", 0.0015), ("k_perp", 600), ("theta", 0.035)):
        widest = [np.diff(x[x < scale]).max() for x in (getattr(fine.bins, name), getattr(coarse.bins, name))]
        assert widest[0] < 0.6 * widest[1]


@pytest.mark.parametrize(
    ("name", "sample"), [("sdss_dr16", "white_noise"), ("desi_dr1", "desi_image"), ("p1d_only", "desi_p1d")]
)
def test_a_survey_config_reads_files_of_its_layout(shared, tmp_path, name, sample):
    # The samples were made with var lss mod = 1.
    overrides = [
        f"input.deltas={shared / 'data' / sample}",
        f"output.directory={tmp_path}",
        "input.var_lss_mod=1",
    ]
    survey = ingest(load_config(CONFIGS / f"{name}.ini", overrides), World())
    assert len(survey.catalogue) > sum(survey.dropped.values())
