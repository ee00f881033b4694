#!/bin/bash
# Train under Slurm, one task a GPU, and requeue before the time limit. From the checkout:
#   sbatch recipes/slurm.sh --args.load conf/harp44k.yml --data /path/to/audio
# Override the resources with sbatch's flags, such as --nodes 2.
#SBATCH --job-name=harp-dac
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=8
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
set -euo pipefail

MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export MASTER_ADDR MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))

# srun starts the ranks itself, so that its signals reach them and they have time to save. In
# Slurm 22.05 and 23.02 it does not inherit --cpus-per-task, and this script may get no
# SLURM_NTASKS.
# shellcheck disable=SC2016
srun --kill-on-bad-exit=1 --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
    bash -c 'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID WORLD_SIZE=$SLURM_NTASKS exec "$@"' rank \
    "${PYTHON:-.venv/bin/python}" -m harp_dac.train --resume_if_present "$@" &
training=$!

out_of_time=false
trap 'out_of_time=true; kill -USR1 "$training"' USR1
# On scancel, Slurm signals the ranks too: stay while they save.
trap : TERM
status=0
wait "$training" || status=$?
while kill -0 "$training" 2>/dev/null; do # a signal ends a wait early
    status=0
    wait "$training" || status=$?
done
if $out_of_time; then
    scontrol requeue "$SLURM_JOB_ID"
    exit 0
fi
exit "$status"
