"""Killed runs resume, on any number of ranks, and end where an uninterrupted one does."""

import itertools
import shutil
import time

import numpy as np
import pytest
from tiny_run import alive, assert_same_result, family, kill_tree, read_until, wait_until

from lyapx.files import hdf5
from lyapx.runtime.provenance import OUTPUTS

KILLS = 20


def moments(random, reference):
    """Where to kill one run after another: the stage, the tiles that it has finished, and a further delay."""
    timings = hdf5.read_header(reference.out / "p3d.h5").timings
    for stage, count in {"decompose": 1, "project": 4, "correlate": 4, "convert": 1}.items():
        tiles = len(reference.tiles(stage)) if count > 1 else 0
        for done in np.sort(random.integers(0, tiles + 1, count)):
            yield stage, done, random.uniform(0, timings[stage] / (tiles + 1))


def kill_at(run, ranks, stage, tiles, delay):
    """False if the stage had finished before the signal came."""
    with run.started(ranks) as process:
        log = read_until(process, f"{stage}: started")
        assert not tiles or wait_until(lambda: len(run.tiles(stage)) >= tiles or process.poll() is not None)
        time.sleep(delay)
        kill_tree(process)
        log += process.stdout.read()
    assert "Traceback" not in log and "cannot" not in log, log
    return not (run.out / OUTPUTS[stage]).exists()


@pytest.mark.slow
def test_runs_killed_at_random_moments_reach_the_same_result(fresh, reference):
    random, ranks, kills = np.random.default_rng(7), itertools.cycle([2, 1, 3, 1]), 0
    for _ in range(10):
        shutil.rmtree(fresh.out, ignore_errors=True)
        written = {}
        for stage, tiles, delay in moments(random, reference):
            if (fresh.out / OUTPUTS[stage]).exists():
                continue
            kills += kill_at(fresh, next(ranks), stage, tiles, delay)
            for name, stamp in fresh.stamps().items():
                if name in reference.stamps():
                    hdf5.verify(fresh.out / name)
                    assert written.setdefault(name, stamp) == stamp, f"{name} was made twice"
        assert not fresh.run() & written.keys()
        assert_same_result(fresh.out, reference.out)
        assert fresh.files() == reference.files()
        if kills >= KILLS:
            break
    assert kills >= KILLS


def test_killing_the_command_alone_leaves_no_rank_behind(fresh, reference):
    with fresh.started(2) as process:
        read_until(process, "decompose: started")
        members = family(process)
        process.kill()
        assert wait_until(lambda: not any(map(alive, members)))
    assert not (fresh.out / "px.h5").exists()
    fresh.run()
    assert_same_result(fresh.out, reference.out)


@pytest.mark.slow
def test_sixteen_ranks_with_fewer_tiles_give_the_result_of_one(fresh, reference, lyapx):
    lyapx("run", fresh.ini, "-n", 16)
    assert hdf5.read_header(fresh.out / "px.h5").ranks["correlate"] == 16 > len(fresh.tiles("correlate"))
    assert_same_result(fresh.out, reference.out)
