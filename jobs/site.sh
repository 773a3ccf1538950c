# shellcheck shell=bash
# Every setting that depends on the cluster. Edit this file, or export a variable of the same name.
# The job scripts read it too, so modules belong here, for example:
#   module load openmpi petsc python

# The program: the one that scripts/install made, or else the one on PATH.
installed=$(dirname "${BASH_SOURCE[0]}")/../.venv/bin/hsfem
[[ -x $installed ]] || installed=hsfem
: "${HSFEM:=$installed}"

# How srun starts MPI. `srun --mpi=list` shows the choices; MPICH and Intel MPI often need pmi2.
: "${HSFEM_PMI:=pmix}"

# Options for sbatch, split at spaces: for all jobs (account, partition), then for each kind.
: "${HSFEM_SBATCH_OPTIONS:=}"
: "${HSFEM_BUILD_OPTIONS:=}"
: "${HSFEM_SOLVE_OPTIONS:=}"

: "${HSFEM_BUILD_RANKS:=32}"
: "${HSFEM_BUILD_TIME:=04:00:00}"
# The build is told to stop this many seconds before its limit. They must cover a checkpoint.
: "${HSFEM_WARNING_SECONDS:=300}"
: "${HSFEM_MOST_RESTARTS:=20}"

# The forcings are shared out among this many array tasks, each of this many ranks.
: "${HSFEM_SOLVE_TASKS:=4}"
: "${HSFEM_SOLVE_RANKS:=4}"
: "${HSFEM_SOLVE_TIME:=01:00:00}"

# launch COMMAND...: runs a command on all the ranks of a job.
launch() {
    # A job that was submitted from another job may inherit a second kind of memory request, and
    # srun refuses two. Without any, it gives the ranks the memory of this job.
    local requests=("${!SLURM_MEM_PER_@}")
    ((${#requests[@]} < 2)) || unset "${requests[@]}"
    # Not every SLURM release hands the job's --cpus-per-task on to srun.
    # After `sbatch --export=NONE`, srun would keep the modules loaded above from the ranks.
    srun --mpi="$HSFEM_PMI" --export=ALL --kill-on-bad-exit=1 \
        --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" "$@"
}
