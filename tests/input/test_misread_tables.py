"""Telling the tables that the first release misread from those that it read rightly."""

import numpy as np
import pytest
from delta_files import config_for

from lyapx.errors import LyapxError
from lyapx.files.misread_tables import misread_for_convert, misread_for_project

P1D = "2 0.001 30\n2 0.01 10\n"
LINEAR = "".join(f"{k} {1 / k}\n" for k in np.geomspace(10, 1e-3, 30))


@pytest.mark.parametrize(
    ("key", "text", "mistake"),
    [
        ("cuts.dla_catalogue", "TARGETID Z Z_DLA NHI\n100 2.6 2.25 20.5\n", None),
        ("cuts.dla_catalogue", "TARGETID Z Z_ABS NHI\n100 2.6 2.25 20.5\n", "quasar's Z"),
        ("cuts.dla_catalogue", "-1 2.25 20.5\n", "placeholder"),
        ("cuts.dla_catalogue", "0 2.25 20.5\n", None),
        ("cuts.dla_catalogue", "100 2.25 20.5\n100 2.25 20.5\n", "twice"),
        ("weights.p1d", "z k [s/km] P [km/s]\n" + P1D, None),
        ("weights.p1d", "z k [1/Å] P [Å]\n" + P1D, "weights.p1d"),
        ("model.linear_power", "k P\n" + LINEAR, None),
        ("model.linear_power", "h = 0.7\nk [1/Mpc] P [Mpc^3]\n" + LINEAR, "model.linear_power"),
    ],
)
def test_only_a_misread_table_is_named(tmp_path, key, text, mistake):
    (tmp_path / "table").write_text(text, encoding="utf-8")
    config = config_for(tmp_path, f"{key}={tmp_path}/table")
    mistakes = misread_for_project(config, np.array([-1, 100])) + misread_for_convert(config)
    assert [mistake in phrase for phrase in mistakes] == ([True] if mistake else [])


def test_a_table_that_is_now_refused_raises(tmp_path):
    (tmp_path / "mask").write_text("Ca 3930 3940\ntotal 3930 3940\n")
    with pytest.raises(LyapxError, match="summary"):
        misread_for_project(config_for(tmp_path, f"cuts.mask_file={tmp_path}/mask"))
