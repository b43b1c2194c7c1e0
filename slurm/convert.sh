#!/bin/bash
# Stage 4, from Px to P3D, on one process.
#
#     sbatch -A PROJECT slurm/convert.sh CONFIG [--set section.key=value ...]
#
# Submit from a shell in which lyapx and the site's MPI work: the job inherits them.
# Options given to sbatch override the lines below, which are for Perlmutter's CPU nodes.
#SBATCH --job-name=lyapx-convert
#SBATCH --constraint=cpu
#SBATCH --qos=regular
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=2
#SBATCH --time=00:15:00
#SBATCH --output=lyapx-convert-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue

set -eu
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --cpu-bind=cores --kill-on-bad-exit=1 lyapx-convert "$@"
