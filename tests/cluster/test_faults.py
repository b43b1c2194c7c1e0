"""Each fault ends the job with a message that says where, and a rerun repairs it."""

import os
import re
import signal
import subprocess
import sys

import h5py
import pytest
from tiny_run import assert_same_result, read_until

from lyapx.commands.run import main
from lyapx.errors import LyapxError

# lyapx-run, with a fault that strikes rank 1 when a stage begins.
FAULTY_RUN = """
import importlib, resource, sys
from lyapx.commands.run import main
from lyapx.runtime.progress import Progress

def no_room():
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

def exception():
    Progress.advance = lambda *_: 1 / 0

module = importlib.import_module("lyapx.stages.{stage}")
healthy = module.run

def run(config, world):
    if world.rank == 1:
        {fault}()
    healthy(config, world)

module.run = run
sys.exit(main())
"""


def run_with_fault(run, stage, fault):
    line = ["mpiexec", "-n", "2", sys.executable, "-c", FAULTY_RUN.format(stage=stage, fault=fault), run.ini]
    result = subprocess.run(line, capture_output=True, text=True, timeout=300)
    assert result.returncode == 1, result.stderr
    return result.stderr


def assert_rerun_repairs(run, reference):
    assert not (run.out / "px.h5").exists()
    written = run.run()
    assert_same_result(run.out, reference.out)
    assert run.files() == reference.files()
    return written


def test_an_exception_on_one_rank(fresh, reference):
    log = run_with_fault(fresh, "correlate", "exception")
    assert "rank 1: a bug" in log and "ZeroDivisionError" in log
    assert_rerun_repairs(fresh, reference)


@pytest.mark.parametrize("stage", ["project", "correlate"])
def test_no_room_on_the_disk(fresh, reference, stage):
    log = run_with_fault(fresh, stage, "no_room")
    assert re.search(rf"rank 1: cannot write {fresh.out}/\S+: File too large", log), log
    assert "Traceback" not in log
    assert_rerun_repairs(fresh, reference)


def test_the_death_of_one_rank(fresh, reference):
    with fresh.started(2) as process:
        log = read_until(process, "decompose: started")
        os.kill(int(re.search(r"rank 1 is PID (\d+)", log)[1]), signal.SIGKILL)
        log = process.communicate(timeout=300)[0]
    assert process.returncode != 0
    assert "rank 1 was killed by signal 9" in log
    assert_rerun_repairs(fresh, reference)


def flip_bits(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 :: 101] = bytes(byte ^ 1 for byte in data[len(data) // 2 :: 101])
    path.write_bytes(data)


DAMAGE = {"missing": os.unlink, "truncated": lambda path: os.truncate(path, 3000), "corrupt": flip_bits}


def damage_a_tile(run, stage, kind):
    (run.out / "px.h5").unlink()
    if stage == "project":
        for path in run.tiles("correlate"):
            path.unlink()
    tile = max(run.tiles(stage), key=os.path.getsize)
    DAMAGE[kind](tile)
    return tile


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_tile_of_spectra_is_named_and_made_again(finished, reference, kind):
    tile = damage_a_tile(finished, "project", kind)
    with pytest.raises(LyapxError, match=f"{tile} is (missing|truncated or corrupt)"):
        finished.run(stages=["correlate"])
    assert "project" in finished.undone()
    written = assert_rerun_repairs(finished, reference)
    assert [name for name in written if "tiles" in name] == [str(tile.relative_to(finished.out))]


def test_a_damaged_tile_stops_all_ranks(finished, reference, lyapx):
    tile = damage_a_tile(finished, "project", "corrupt")
    result = lyapx("correlate", finished.ini, ranks=2, check=False)
    assert result.returncode == 1
    assert re.search(rf"rank \d: {tile} is truncated or corrupt", result.stderr), result.stderr
    assert "Traceback" not in result.stderr
    assert_rerun_repairs(finished, reference)


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_tile_of_sums_is_made_again(finished, reference, kind):
    tile = damage_a_tile(finished, "correlate", kind)
    assert assert_rerun_repairs(finished, reference) == {
        str(tile.relative_to(finished.out)),
        "px.h5",
        "p3d.h5",
    }


@pytest.mark.parametrize(
    ("name", "reader", "kind"),
    [("basis.h5", "project", "corrupt"), ("spectra/index.h5", "correlate", "truncated")]
    + [("px.h5", "convert", kind) for kind in DAMAGE],
)
def test_a_damaged_output_is_refused_by_the_next_stage_and_made_again(
    finished, reference, name, reader, kind
):
    DAMAGE[kind](finished.out / name)
    with pytest.raises(LyapxError, match=f"{name} (does not exist|is truncated or corrupt)"):
        finished.run(stages=[reader], force=True)
    assert finished.run() - {"p3d.h5", f"{name}.damaged-1"} == {name}
    assert_same_result(finished.out, reference.out)


def test_a_second_run_into_the_folder_is_refused_and_harms_nothing(fresh, reference, capsys):
    with fresh.started(1) as first:
        read_until(first, "project: started")
        first.send_signal(signal.SIGSTOP)
        second, status = (main([str(fresh.ini), option]) for option in ("--force", "--status"))
        first.send_signal(signal.SIGCONT)
        first.communicate(timeout=300)
    assert (first.returncode, second, status) == (0, 1, 0)
    printed = capsys.readouterr()
    assert f"another run is using {fresh.out} (process {first.pid}" in printed.err
    assert f"A run is in progress: process {first.pid}" in printed.out
    assert_same_result(fresh.out, reference.out)


def test_force_makes_everything_again_and_deletes_only_its_own(finished, reference):
    folders = [finished.out / name for name in (".", "spectra", "spectra/tiles", "spectra/staging", "sums")]
    folders += [finished.tiles(stage)[0].parent for stage in ("project", "correlate")]
    theirs = [folder / name for folder in folders for name in ("notes.txt", "mine.h5")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("precious")
    assert finished.run(force=True) == reference.stamps().keys()
    assert all(path.read_text() == "precious" for path in theirs)
    assert_same_result(finished.out, reference.out)


def test_a_foreign_file_with_the_name_of_an_output_is_kept(fresh):
    fresh.out.mkdir()
    h5py.File(fresh.out / "basis.h5", "w").close()
    with pytest.raises(LyapxError, match="basis.h5 was not written by lyapx"):
        fresh.run(force=True)
    for text in ("one", "two"):
        (fresh.out / "basis.h5").write_text(text)
        fresh.run(stages=["decompose"], force=True)
    assert [path.read_text() for path in sorted(fresh.out.glob("basis.h5.*"))] == ["one", "two"]
