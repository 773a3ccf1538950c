#!/usr/bin/env bash
# Task i of an array of n answers the i-th share of the forcings, into DIR/result-i.h5.
#
#   sbatch --array=1-n [SBATCH OPTION...] jobs/solve.sbatch MODEL FORCINGS DIR [HSFEM ARGUMENT...]
#
# To run only some tasks again, give n in HSFEM_PARTS: HSFEM_PARTS=8 sbatch --array=3,5 ...
#
#SBATCH --job-name=hsfem-solve
#SBATCH --open-mode=append
set -eo pipefail
refuse() { echo "solve.sbatch: $*" >&2; exit 2; }

# Settings may come first, as HSFEM_NAME=VALUE: `sbatch --export=NONE` passes no variable on.
while [[ ${1:-} =~ ^HSFEM(_[A-Z_]+)?= ]]; do
    export "${1?}"
    shift
done
(($# >= 3)) ||
    refuse "usage: sbatch --array=1-n jobs/solve.sbatch MODEL FORCINGS DIR [HSFEM ARGUMENT...]"
# SLURM runs a copy of this file, so its own path does not lead to site.sh.
site=${HSFEM_JOBS:-$SLURM_SUBMIT_DIR/jobs}/site.sh
[[ -f $site ]] || refuse "$site is missing; export HSFEM_JOBS, the folder of site.sh"
# shellcheck source=jobs/site.sh
source "$site"

part=${SLURM_ARRAY_TASK_ID:-1}
parts=${HSFEM_PARTS:-${SLURM_ARRAY_TASK_COUNT:-1}}
if ((${SLURM_ARRAY_TASK_MIN:-1} < 1 || ${SLURM_ARRAY_TASK_MAX:-1} > parts)); then
    refuse "the tasks must lie in 1-$parts; use --array=1-n, or give n in HSFEM_PARTS"
fi
launch "$HSFEM" solve "$1" --forcings "$2" --part "$part/$parts" -o "$3/result-$part.h5" "${@:4}"
