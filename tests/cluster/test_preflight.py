"""A mistake in any key shows before any work, by the key's name."""

import re
import shutil

import numpy as np
import pytest

import lyapx
from lyapx.commands import correlate, decompose, project, run, submit
from lyapx.errors import LyapxError
from lyapx.files.config import STAGES, load_config
from lyapx.files.config.schema import SECTIONS, keys_of
from lyapx.stages import pipeline

MISTAKES = [
    (["bins.k_par=0 0.02 0.05 0.1 0.2"], r"bins.k_par reaches 0.2.*Nyquist frequency is 0.01 s/km.*h/Mpc"),
    (["model.linear_power=absent.txt"], "model.linear_power: cannot read"),
    (["model.linear_power_z=3"], "model.linear_power_z is 3"),
    (["systematics.sideband=absent.h5"], "systematics.sideband: cannot read"),
    (["systematics.sideband=old/p3d.h5"], "systematics.sideband: .* not a px file"),
    (["systematics.sideband=old/px.h5", "bins.theta=0 0.004"], "systematics.sideband: .*its bins.theta"),
    (["bins.k_perp=linear(0, 9000, 300)", "bins.z=linear(2, 3, 60)"], "bins.k_perp: .*fewer bins"),
    (["convert.also=polar", "convert.k=0.1 0.2"], "convert.k = 0.1 0.2 holds no band"),
    (["fit.space=polar", "convert.z=3 4"], "convert.z = 3 4 lies outside"),
    (["fit.parameters=bias q1"], r"\[fit\]: .*no parameter 'q1'"),
    (["fit.priors=beta 1 1"], r"\[fit\]: beta has a prior"),
    (["fit.k_max=0.0005"], "fit.k_max = 0.0005 leaves no band"),
    (["fit.use_p1d=no", "bins.theta=0"], "fit.space = px has no band"),
]


@pytest.fixture
def unstarted(released):
    released.out.rename(released.folder / "old")
    return released


@pytest.mark.parametrize(("keys", "message"), MISTAKES)
def test_a_mistake_is_named_before_any_work(unstarted, keys, message):
    with pytest.raises(LyapxError, match=message):
        unstarted.run(*keys)
    assert not unstarted.out.exists()


@pytest.mark.parametrize(
    ("command", "options"),
    [(run, []), (run, ["--dry-run"]), (decompose, []), (submit, []), (submit, ["--print"])],
)
def test_every_command_checks_first(unstarted, capsys, command, options):
    for keys, message in MISTAKES[:2]:
        assert command.main([str(unstarted.ini), *options, *(f"--set={key}" for key in keys)]) == 1
        assert re.search(message, capsys.readouterr().err)
        assert not unstarted.out.exists()


@pytest.mark.parametrize("command", [project, correlate])
def test_a_middle_stage_checks_the_later_keys(released, capsys, command):
    before = released.stamps()
    assert command.main([str(released.ini), "--force", "--set=fit.parameters=q1"]) == 1
    assert "no parameter 'q1'" in capsys.readouterr().err
    assert released.stamps() == before


def test_every_file_that_a_key_can_name_is_validated(unstarted):
    """The keys are found from the schema, so a new one is covered."""
    (unstarted.folder / "junk.txt").write_text("this is not a table\n")
    keys = []
    for key in keys_of(*STAGES):
        section, name = key.split(".")
        if "Path" in str(SECTIONS[section].__annotations__[name]):
            keys.append(key)
            with pytest.raises(LyapxError, match="junk.txt"):
                pipeline.check(load_config(unstarted.ini, [f"{key}=junk.txt"]), STAGES)
    assert {"input.attributes", "cuts.footprint", "model.linear_power", "weights.p1d"} < set(keys)


@pytest.mark.parametrize(
    "keys",
    [
        ["bins.k_par=paper"],
        ["bins.theta=0", "fit.space=auto", "fit.use_p1d=no"],
        ["bins.k_par=0 0.006 0.012"],
        ["fit.k_max=0.0007"],
        ["systematics.sideband=old/px.h5"],
        ["convert.also=polar multipoles xi", "convert.z=2.6"],
    ],
)
def test_what_can_work_passes_in_silence(unstarted, caplog, keys):
    pipeline.check(load_config(unstarted.ini, keys), STAGES)
    assert not caplog.text


def test_only_project_needs_the_deltas(unstarted):
    shutil.rmtree(unstarted.folder / "deltas")
    assert unstarted.run(stages=["decompose"]) == {"basis.h5"}
    with pytest.raises(LyapxError, match="input.deltas"):
        unstarted.run()


def test_measure_refuses_k_par_in_h_per_mpc():
    forest = lyapx.Forest(1, 0.0, 0.0, 2.5, np.arange(4000, 4080, 0.8), np.zeros(100), np.ones(100))
    with pytest.raises(LyapxError, match="k_par reaches 0.15.*Nyquist frequency is 0.053"):
        lyapx.measure([forest], k_par=[0, 0.05, 0.15])
