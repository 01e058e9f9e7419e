#!/bin/bash
# A SLURM job of cem-dolfinx. Adapt the resources and the block "Your site", then:
#   sbatch docker/job.slurm [run|ensemble|calibrate] case.toml [options of that command]
# Near its time limit the job saves its state, and queues again to go on from there. To go on after
# scancel, submit the same line with --restart. docs/container-and-cluster.md has the details.
#SBATCH --job-name=cem-dolfinx
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
# The seconds before the time limit that are left for one more step and the checkpoint:
#SBATCH --signal=B:USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
# This ends a job that saves its state again and again without getting further.
most_requeues=20

out_of_time='' cancelled=''
stop_ranks() {
    out_of_time=1
    scancel --signal=TERM "$SLURM_JOB_ID" || true
    echo "The time limit is near, so the ranks were told to stop." >&2
}
trap stop_ranks USR1
# scancel signals the ranks too. This script must outlast them, or SLURM kills them as they save.
trap 'cancelled=1' TERM

# Your site.
if [[ -n $CONDA_PREFIX && -x $CONDA_PREFIX/bin/cem-dolfinx ]]; then
    # The environment of docker/environment.yml was active at sbatch. Its MPICH speaks PMI-2.
    export SLURM_MPI_TYPE=pmi2
    # Between nodes, MUMPS can hang on the default network layer of MPICH 5.0, which is UCX.
    export MPIR_CVAR_CH4_NETMOD=${MPIR_CVAR_CH4_NETMOD:-ofi}
else
    # DOLFINx built on the site's MPI, and cem-dolfinx on top.
    source "$HOME/spack/share/spack/setup-env.sh"
    spack env activate fenicsx
    source "$HOME/cem-venv/bin/activate"
fi
# One BLAS thread a rank. One rank compiles each form and the others load it, so the cache must
# be on a file system that all nodes share.
export OMP_NUM_THREADS=1
export XDG_CACHE_HOME="${SCRATCH:-$HOME}/.cache"

command=run
case $1 in run | ensemble | calibrate) command=$1 && shift ;; esac
case_file=${1:?usage: sbatch job.slurm [run|ensemble|calibrate] CASE.toml [options]}
shift

# The command's own folder of results, and the file in it that --restart reads.
name=$(basename -- "$case_file")
case $command in
    run) folder=results/${name%.*} state=checkpoint.h5 ;;
    ensemble) folder=results/${name%.*}-ensemble state=members.h5 ;;
    calibrate) folder=results/${name%.*}-calibration state=iterations.h5 ;;
esac
previous=''
for option; do
    case $previous in --o*=*) ;; --o*) folder=$option ;; esac
    case $option in --o*=*) folder=${option#*=} ;; esac
    previous=$option
done
state=$folder/unfinished/$state

saved_at() { stat --format=%y -- "$state" 2>/dev/null || true; }
before=$(saved_at)
if ((SLURM_RESTART_COUNT > 0)) && [[ $before ]]; then
    set -- "$@" --restart
fi

# Bash runs a trap only between commands, and a trap ends a wait.
srun --kill-on-bad-exit cem-dolfinx "$command" "$case_file" "$@" &
while kill -0 $! 2>/dev/null; do wait $! || true; done
wait $! && exit
status=$?

if [[ $out_of_time && ! $cancelled ]]; then
    if [[ $(saved_at) == "$before" ]]; then
        echo "Out of time, with nothing new in $state. Ask for more time." >&2
    elif ((SLURM_RESTART_COUNT >= most_requeues)); then
        echo "Out of time after $most_requeues requeues. To go on, submit it with --restart." >&2
    else
        echo "Out of time. The job queues again, to go on from $state." >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
fi
exit $status
