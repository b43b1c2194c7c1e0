"""The same sums under Open MPI, and under MPICH when its messages cross the network as between nodes."""

import ctypes.util
import os
import shutil
import subprocess
import sys

import pytest
from tiny_run import differences

pytestmark = pytest.mark.slow

PROBE = """
from mpi4py import MPI
world = MPI.COMM_WORLD
on_node = world.Split_type(MPI.COMM_TYPE_SHARED).size
if world.rank == 0:
    print(MPI.get_vendor()[0], world.size, on_node)
"""


def open_mpi():
    mpiexec, library = shutil.which("mpiexec.openmpi"), ctypes.util.find_library("mpi")
    if not (mpiexec and library):
        pytest.skip("needs Debian's openmpi-bin")
    environment = {
        "MPI4PY_LIBMPI": library,
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_plm": "isolated",
        "OMPI_MCA_btl": "self,vader",
        "OMPI_MCA_oob_tcp_if_include": "lo",
    }
    return [mpiexec, "--oversubscribe", "--bind-to", "none"], environment, "Open MPI 3 3"


def mpich_over_tcp():
    """No rank takes another for its neighbour on the node, so all use TCP, on the loopback interface."""
    environment = {
        "MPIR_CVAR_CH4_NETMOD": "ofi",
        "MPIR_CVAR_NOLOCAL": "1",
        "FI_PROVIDER": "tcp",
        "FI_TCP_IFACE": "lo",
    }
    return ["mpiexec"], environment, "MPICH 3 1"


@pytest.mark.parametrize("fisher", ["pairwise", "local"])
@pytest.mark.parametrize("library", [open_mpi, mpich_over_tcp])
def test_three_ranks_give_the_sums_of_one(fresh, library, fisher):
    launcher, environment, expected = library()

    def launch(*arguments):
        line = [*launcher, "-n", "3", sys.executable, *map(str, arguments)]
        result = subprocess.run(
            line, env=os.environ | environment, capture_output=True, text=True, timeout=300
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    assert launch("-c", PROBE).strip() == expected
    stages, method = ("decompose", "project", "correlate"), f"accuracy.fisher={fisher}"
    fresh.run(method, "output.directory=alone", stages=stages)
    launch("-m", "lyapx.commands.run", fresh.ini, "--stages", ",".join(stages), "--set", method)
    assert max(differences(fresh.out / "px.h5", fresh.folder / "alone" / "px.h5")) < 1e-4
