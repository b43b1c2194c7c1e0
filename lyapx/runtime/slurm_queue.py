"""Sending jobs to Slurm, and knowing which of a folder's jobs are still in its queue."""

import json
import os
import subprocess
from dataclasses import asdict, dataclass
from pathlib import Path

from lyapx.errors import LyapxError
from lyapx.files.hdf5 import atomic

_RECORD = ".lyapx-jobs.json"


@dataclass(frozen=True)
class Job:
    """A submitted job. `cluster` is empty unless sbatch named one, and `user` is a numeric ID."""

    stage: str
    id: str
    cluster: str
    user: int


def submit(stage: str, script: str, after: Job | None) -> Job:
    """Queue a script, to start once the job `after` has succeeded."""
    chain = [f"--dependency=afterok:{after.id}", "--kill-on-invalid-dep=yes"] if after else []
    result = subprocess.run(["sbatch", "--parsable", *chain], input=script, capture_output=True, text=True)
    if result.returncode or not result.stdout.strip():
        earlier = " The jobs listed above stay queued." if after else ""
        reason = " ".join(result.stderr.split())
        raise LyapxError(f"sbatch refused {stage} ({reason}). Check the [slurm] section.{earlier}")
    job_id, _, cluster = result.stdout.split()[-1].partition(";")
    return Job(stage=stage, id=job_id, cluster=cluster, user=os.getuid())


def record(folder: Path, jobs: list[Job]) -> None:
    """Remember a chain in the folder of its logs."""
    content = {"folder": str(folder.resolve()), "jobs": [asdict(job) for job in jobs]}
    with atomic(folder / _RECORD) as partial:
        partial.write_text(json.dumps(content))


def refuse_if_queued(folder: Path) -> None:
    """Raise if a job of the chain that was last recorded in this folder still waits or runs."""
    jobs = _recorded(folder)
    if not jobs:
        return
    states = _states(jobs[0], folder)
    # squeue lists the jobs that are not over. One that was cancelled stays for a while, as COMPLETING.
    if live := [job for job in jobs if job.id in states and states[job.id] != "COMPLETING"]:
        listed = ", ".join(f"{job.stage} is job {job.id} ({states[job.id].lower()})" for job in live)
        raise LyapxError(
            f"this run is in the queue already: {listed}. Nothing was submitted. Wait for those jobs, "
            f"or cancel them with: scancel {' '.join(job.id for job in live)}"
        )


def _recorded(folder: Path) -> list[Job]:
    try:
        content = json.loads((folder / _RECORD).read_text())
        # The jobs of a folder do not write in a copy of it.
        return [Job(**job) for job in content["jobs"]] if content["folder"] == str(folder.resolve()) else []
    except FileNotFoundError:
        return []
    except (ValueError, KeyError, TypeError):
        raise _cannot_tell(folder, "their record is damaged") from None


def _states(job: Job, folder: Path) -> dict[str, str]:
    """The state of each job of this one's user, by ID. squeue fails if asked for an ID that it forgot."""
    line = ["squeue", "--noheader", "--all", f"--user={job.user}", "--format=%i %T"]
    if job.cluster:
        line.append(f"--clusters={job.cluster}")
    # A user's own defaults for squeue, such as SQUEUE_PARTITION, could hide the jobs.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        result = subprocess.run(line, capture_output=True, text=True, env=environment)
    except FileNotFoundError:
        raise _cannot_tell(folder, "squeue was not found") from None
    if result.returncode:
        raise _cannot_tell(folder, " ".join(result.stderr.split()))
    rows = (row.split() for row in result.stdout.splitlines())
    return {row[0]: row[1] for row in rows if len(row) == 2}


def _cannot_tell(folder: Path, reason: str) -> LyapxError:
    return LyapxError(
        f"cannot tell whether this run's earlier jobs are still queued ({reason}). "
        f"If they are not, delete {folder / _RECORD} and submit again"
    )
