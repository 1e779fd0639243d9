#!/bin/bash
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Two minutes before the limit, go back into the queue. SLURM then sends SIGTERM, which saves.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
# SLURM signals the tasks itself. Passed on to srun, SIGTERM would kill them at once.
trap : TERM

# The job id survives a requeue, so the same folder is resumed.
srun pfm fit --config study.yaml --config configs/multi_gpu.yaml \
    --trainer.num_nodes 2 --out "logs/job-$SLURM_JOB_ID" &
job=$!
# A trapped signal ends a wait, and the script must outlive the save.
until wait "$job"; do
    status=$?
    kill -0 "$job" 2> /dev/null || exit "$status"
done
