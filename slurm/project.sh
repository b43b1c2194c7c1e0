#!/bin/bash
# Stage 2, each forest. Submitted again, it resumes from the finished tiles.
#
#     sbatch -A PROJECT slurm/project.sh CONFIG [--set section.key=value ...]
#
# Submit from a shell in which lyapx and the site's MPI work: the job inherits them.
# Options given to sbatch override the lines below, which are for Perlmutter's CPU nodes.
#SBATCH --job-name=lyapx-project
#SBATCH --constraint=cpu
#SBATCH --qos=regular
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=128
#SBATCH --cpus-per-task=2
#SBATCH --time=01:00:00
#SBATCH --output=lyapx-project-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue

set -eu
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --cpu-bind=cores --kill-on-bad-exit=1 lyapx-project "$@"
