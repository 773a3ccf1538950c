#!/usr/bin/env bash
# Builds a model. Near the time limit it writes a checkpoint and requeues itself.
#
#   sbatch [SBATCH OPTION...] jobs/build.sbatch PROBLEM MODEL [HSFEM ARGUMENT...]
#
#SBATCH --job-name=hsfem-build
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
say() { echo "build.sbatch: $*" >&2; }

# Settings may come first, as HSFEM_NAME=VALUE: `sbatch --export=NONE` passes no variable on.
while [[ ${1:-} =~ ^HSFEM(_[A-Z_]+)?= ]]; do
    export "${1?}"
    shift
done
if (($# < 2)); then
    say "usage: sbatch jobs/build.sbatch PROBLEM MODEL [HSFEM ARGUMENT...]"
    exit 2
fi
# SLURM runs a copy of this file, so its own path does not lead to site.sh.
site=${HSFEM_JOBS:-$SLURM_SUBMIT_DIR/jobs}/site.sh
[[ -f $site ]] || { say "$site is missing; export HSFEM_JOBS, the folder of site.sh"; exit 2; }
# shellcheck source=jobs/site.sh
source "$site"

# run_rank FILE COMMAND...: runs one rank. If it stops with a checkpoint (status 75), this creates
# FILE and succeeds. srun would take that status for a fault, and kill the slower ranks.
run_rank() {
    local child status signalled=yes
    # The command inherits this, so an early USR1 does not kill it before it has a handler.
    trap '' USR1
    "${@:2}" &
    child=$!
    # SLURM's default, proctrack/cgroup, signals only this shell and not its child.
    trap 'signalled=yes; kill -USR1 "$child" 2>/dev/null' USR1
    trap 'signalled=yes; kill -TERM "$child" 2>/dev/null' TERM
    # A signal makes `wait` return early.
    while [[ $signalled == yes ]]; do
        signalled=no
        wait "$child"
        status=$?
    done
    ((status == 75)) || return "$status"
    : >"$1"
}
stopped=$2.stopped-$SLURM_JOB_ID
rm -f -- "$stopped"

# After scancel, the shell stays so that the ranks have time for their checkpoint.
ended=no
trap 'ended=yes' TERM
status=0
launch bash -c "$(declare -f run_rank); run_rank \"\$@\"" rank "$stopped" \
    "$HSFEM" build "$1" -o "$2" "${@:3}" || status=$?
[[ -e $stopped ]] || exit "$status"
rm -f -- "$stopped"
((status == 0)) || exit "$status"

# scontrol would revive a cancelled job, and the ranks may hear of scancel before this shell does.
state=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format=%T) || state=UNKNOWN
restarts=${SLURM_RESTART_COUNT:-0}
if [[ $ended == yes || $state != RUNNING ]]; then
    say "the job was ended from outside; submit it again to resume from the checkpoint"
elif ((restarts >= HSFEM_MOST_RESTARTS)); then
    say "stopped after $restarts restarts (HSFEM_MOST_RESTARTS); submit it again to resume"
else
    say "requeueing: restart $((restarts + 1)) of at most $HSFEM_MOST_RESTARTS"
    scontrol requeue "$SLURM_JOB_ID" || say "requeueing failed; submit the job again to resume"
fi
exit 75
