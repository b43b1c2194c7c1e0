"""Run a command, and measure it in yardsticks of the same minutes: a shared machine changes speed."""

import os
import platform
import re
import signal
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

SECONDS_BETWEEN_SAMPLES = 4.0


def yardstick(sizes: Sequence[int]) -> float:
    """The mean CPU seconds of LAPACK's dpotrf + dpotri, for matrices of these sizes."""
    matrices = [np.asfortranarray(n * np.eye(n) + 1) for n in (sizes[0], *sizes)]
    times = []
    with threadpool_limits(1):
        for matrix in matrices:
            start = time.process_time()
            lapack.dpotri(lapack.dpotrf(matrix, overwrite_a=True)[0], overwrite_c=True)
            times.append(time.process_time() - start)
    return float(np.mean(times[1:]))


@dataclass(frozen=True)
class Timing:
    """CPU and wall seconds, the peak bytes of the largest process, and the yardstick in seconds."""

    cpu: float
    wall: float
    memory: float
    yardstick: float


def timed(command: Sequence[object], log: Path, sizes: Sequence[int] = ()) -> Timing:
    """Run to the end. With `sizes`, the command is paused every few seconds to time the yardstick."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    samples, start, paused = [], time.monotonic(), 0.0
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=output, env=environment, process_group=0
        )
        for tick in count():
            finished, status, usage = os.wait4(process.pid, os.WNOHANG)
            if finished:
                break
            if len(sizes) and tick % round(10 * SECONDS_BETWEEN_SAMPLES) == 0:
                os.killpg(process.pid, signal.SIGSTOP)
                paused -= time.monotonic()
                samples.append(yardstick(sizes))
                paused += time.monotonic()
                os.killpg(process.pid, signal.SIGCONT)
            time.sleep(0.1)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"{command} failed:\n{log.read_text()[-2000:]}")
    cpu, wall = usage.ru_utime + usage.ru_stime, time.monotonic() - start - paused
    return Timing(cpu, wall, 1024 * usage.ru_maxrss, float(np.mean(samples or [np.nan])))


def processor() -> str:
    """The model of this machine's CPU."""
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return names[0] if names else platform.machine()


def disk_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
