#!/bin/bash
# Untested. Adapt the resources and the marked lines to your site, then:
#   sbatch docker/job.slurm case.toml [options of 'cem-dolfinx run']
#SBATCH --job-name=cem-dolfinx
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
set -eo pipefail
case_file=${1:?usage: sbatch job.slurm CASE.toml [options]}
shift

# Your site: DOLFINx built on its MPI, and cem-dolfinx on top (docs/container-and-cluster.md).
source "$HOME/spack/share/spack/setup-env.sh"
spack env activate fenicsx
source "$HOME/cem-venv/bin/activate"

# One BLAS thread a rank. One rank compiles each form and the others load it, so the cache must
# be on a file system that all nodes share.
export OMP_NUM_THREADS=1
export XDG_CACHE_HOME="${SCRATCH:-$HOME}/.cache"

srun --kill-on-bad-exit cem-dolfinx run "$case_file" --output "results/$SLURM_JOB_ID" "$@"
