#!/bin/bash
# Train under Slurm, one task a GPU, and requeue before the time limit. From the checkout:
#   sbatch recipes/slurm.sh --args.load conf/harp44k.yml --data /path/to/audio
# Override the resources with sbatch's flags, such as --nodes 2 --gpus-per-node 8.
#SBATCH --job-name=harp-dac
#SBATCH --nodes=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-gpu=8
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
set -euo pipefail

MASTER_ADDR=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
export MASTER_ADDR MASTER_PORT=$((20000 + SLURM_JOB_ID % 10000))
gpus=${SLURM_GPUS_PER_NODE:-${SLURM_GPUS_ON_NODE:-1}}
tasks=${gpus##*:} # The count may follow a type, as in a100:8.
cpus=$((${SLURM_CPUS_ON_NODE:-$tasks} / tasks))
unset SLURM_CPUS_PER_GPU # srun refuses it beside --cpus-per-task.

# srun starts the ranks itself, so that its signals reach them and they have time to save. If it
# killed the others as soon as one exits with the trainer's status 75, that status would be lost.
# shellcheck disable=SC2016
srun --kill-on-bad-exit=0 --wait=60 --ntasks=$((tasks * ${SLURM_JOB_NUM_NODES:-1})) \
    --ntasks-per-node="$tasks" --cpus-per-task=$((cpus > 0 ? cpus : 1)) \
    bash -c 'RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID WORLD_SIZE=$SLURM_NTASKS exec "$@"' rank \
    "${PYTHON:-.venv/bin/python}" -m harp_dac.train --resume_if_present "$@" &
training=$!

trap 'kill -USR1 "$training"' USR1
# On scancel, Slurm signals the ranks too: stay while they save.
cancelled=false
trap 'cancelled=true' TERM
status=0
wait "$training" || status=$?
while kill -0 "$training" 2>/dev/null; do # a signal ends a wait early
    status=0
    wait "$training" || status=$?
done
if ((status == 75)) && ! $cancelled; then # The run has saved, and has steps left.
    scontrol requeue "$SLURM_JOB_ID"
    exit 0
fi
exit "$status"
