"""The processes of a run, and the collective calls between them."""

import heapq
import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lyapx.errors import LyapxError

T = TypeVar("T")

# Before MPI-4 a message stops at 2 GiB, so sums go in pieces. pkl5 does the same for objects.
MESSAGE_BYTES = 2**28

# mpiexec comes first: inside a Slurm job it starts its own daemons with srun.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PALS_RANKID", "SLURM_PROCID")


class World:
    """All ranks. Every method but `share` is collective. `World()` is one process, with no MPI."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.is_root = self.rank == 0

    def barrier(self) -> None:
        """Wait for all ranks, asleep: MPI's own calls spin, and starve ranks that share the core."""
        if self.comm is not None:
            wait(self.comm.Ibarrier())

    def broadcast(self, value: T) -> T:
        """Rank 0's value, on all ranks."""
        self.barrier()
        return value if self.comm is None else self.comm.bcast(value)

    def gather(self, value: T) -> list[T]:
        """Each rank's value on rank 0, and an empty list elsewhere."""
        self.barrier()
        return [value] if self.comm is None else self.comm.gather(value) or []

    def allgather(self, value: T) -> list[T]:
        """Each rank's value, on all ranks."""
        self.barrier()
        return [value] if self.comm is None else self.comm.allgather(value)

    def alltoall(self, values: Sequence[T]) -> list[T]:
        """Send values[r] to rank r, and return what each rank sent here."""
        self.barrier()
        return list(values) if self.comm is None else self.comm.alltoall(values)

    def sum(self, array: ArrayLike) -> np.ndarray:
        """The sum over ranks, as a new array on all ranks."""
        total = np.array(array, order="C")
        if self.comm is not None:
            self.barrier()
            flat, step = total.reshape(-1), MESSAGE_BYTES // total.itemsize
            for start in range(0, flat.size, step):
                piece = flat[start : start + step]
                self.comm.Allreduce(piece.copy(), piece)
        return total

    def on_root(self, action: Callable[[], T]) -> T:
        """Call `action` on rank 0. All ranks get its result, or raise its LyapxError."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = action()
            except LyapxError as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, LyapxError):
            raise outcome
        return outcome

    def each(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """The function of every item, on all ranks. Each rank works out its share."""
        parts = self.allgather([function(item) for item in items[self.rank :: self.size]])
        return [parts[index % self.size][index // self.size] for index in range(len(items))]

    def share(self, items: Iterable[T], costs: ArrayLike | None = None) -> list[T]:
        """This rank's items, largest first: each in turn goes to the rank with the least work so far."""
        items = list(items)
        cost = np.ones(len(items)) if costs is None else np.asarray(costs, dtype=float)
        loads = [(0.0, rank) for rank in range(self.size)]
        mine = []
        for index in np.argsort(-cost, kind="stable"):
            load, rank = loads[0]
            heapq.heapreplace(loads, (load + cost[index], rank))
            if rank == self.rank:
                mine.append(items[index])
        return mine


def wait(request: Any, seconds: float = np.inf) -> bool:
    """Sleep until an MPI request completes. False if `seconds` pass first."""
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        time.sleep(min(waited / 10, 0.005))
    return True


def _from_launcher(names: Sequence[str]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def launched_size() -> int | None:
    """How many processes mpiexec or srun says that it started."""
    return _from_launcher(_SIZE_VARIABLES)


def launched_rank() -> int | None:
    """Which of them this one is. None with no launcher."""
    return _from_launcher(_RANK_VARIABLES)


def connect() -> World:
    """Join the other processes that the launcher started. One process alone needs no MPI library."""
    expected = launched_size()
    # A batch script has SLURM_PROCID too, though no launcher started it.
    if expected == 1 or (expected is None and _from_launcher(_RANK_VARIABLES[:-1]) is None):
        return World()
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError, OSError) as error:
        raise LyapxError(
            f"several processes were started, but no MPI library loads ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, or on a laptop run: pip install mpich"
        ) from error
    size = MPI.COMM_WORLD.size
    if expected is not None and size != expected:
        raise LyapxError(
            f"the launcher started {expected} processes, but MPI sees a world of {size}: mpi4py uses an MPI "
            f"library ({' '.join(MPI.Get_library_version().split()[:3])}) that does not match mpiexec or "
            "srun. On a cluster, uninstall PyPI's mpich and load the site's MPI module"
        )
    return World(pkl5.Intracomm(MPI.COMM_WORLD) if size > 1 else None)
