"""A real one-node Slurm for the tests, with its daemons on the loopback address."""

import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest
from tiny_run import wait_until

CONFIG = """
ClusterName=local
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
SlurmUser=root
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
KillWait=2
MinJobAge=3600
FirstJobId={first_job}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmi2
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 Features=cpu
PartitionName=p Nodes=localhost Default=YES State=UP
"""
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}


def jobs_in(printed):
    """The job of each stage, from what lyapx-submit printed."""
    return dict(re.findall(r"^(\w+): job (\d+),", printed, re.MULTILINE))


class Slurm:
    def __init__(self, config):
        self.env = os.environ | {"SLURM_CONF": str(config)}

    def __call__(self, *line, **options):
        line = list(map(str, line))
        return subprocess.run(line, env=self.env, capture_output=True, text=True, **options).stdout

    def states(self, jobs):
        rows = self("squeue", "--noheader", "--states=all", "--format=%i %T").splitlines()
        states = dict(row.split() for row in rows)
        return [states.get(job) for job in jobs]

    def finish(self, jobs, seconds=150):
        """The final state of each job."""
        wait_until(lambda: set(self.states(jobs)) <= ENDED, seconds, 0.3)
        return self.states(jobs)


def _free_ports():
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        return one.getsockname()[1], other.getsockname()[1]


def _skip_unless_possible():
    if missing := [name for name in ("slurmctld", "slurmd", "sbatch", "srun") if not shutil.which(name)]:
        pytest.skip(f"Slurm is not installed: no {', '.join(missing)}")
    if os.geteuid() != 0:
        pytest.skip("starting Slurm needs root")
    # With NoInAddrAny the daemons listen on the address of the host's name.
    try:
        address = socket.gethostbyname(socket.gethostname())
    except OSError as error:
        pytest.skip(f"Slurm needs the host's name to resolve: {error}")
    if not address.startswith("127."):
        pytest.skip(f"a Slurm with no authentication would listen on {address}, which is not loopback")


@contextmanager
def running(folder):
    _skip_unless_possible()
    for name in ("state", "spool"):
        (folder / name).mkdir()
    # MPICH names its shared memory after the job, and hangs on what a killed job of that number left behind.
    first_job = 1 + int(time.time()) % 600_000 * 100
    (folder / "slurm.conf").write_text(CONFIG.format(folder=folder, ports=_free_ports(), first_job=first_job))
    slurm = Slurm(folder / "slurm.conf")
    with ExitStack() as stack:
        log = stack.enter_context((folder / "daemons.log").open("w"))
        daemons = []
        for line in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
            daemon = psutil.Popen(line, env=slurm.env, stdout=log, stderr=log, cwd=folder)
            stack.callback(daemon.wait)
            stack.callback(daemon.kill)
            daemons.append(daemon)
        if not wait_until(lambda: slurm("sinfo", "--noheader", "--format=%T").strip() == "idle", 60, 0.3):
            pytest.skip(f"Slurm did not start: {(folder / 'daemons.log').read_text()[-500:]}")
        listening = [c.laddr.ip for d in daemons for c in d.net_connections() if c.status == "LISTEN"]
        assert listening and all(address.startswith("127.") for address in listening), listening
        try:
            yield slurm
        finally:
            slurm("scancel", "--partition=p")
            wait_until(lambda: not slurm("squeue", "--noheader").strip(), 40, 0.3)
