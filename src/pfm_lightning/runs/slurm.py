"""Whether SLURM has started the processes of a fit, or Lightning has to."""

import os

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from pfm_lightning.errors import InputError


def _started_tasks() -> int:
    """How many processes srun has started. A job's own script is one, whatever it was granted."""
    variables = os.environ
    in_script = variables.get("ENVIRONMENT") == "BATCH" or "SLURM_PROCID" not in variables
    return int(variables.get("SLURM_STEP_NUM_TASKS", 1 if in_script else variables["SLURM_NTASKS"]))


def slurm_plugins(devices: int, nodes: int) -> list[ClusterEnvironment]:
    """The environment for `devices` on each of `nodes`; none outside a job, or under torchrun."""
    # Lightning's own test overlooks srun inside salloc.
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        return []
    tasks, wanted = _started_tasks(), devices * nodes
    if wanted == 1 or (tasks == 1 and (nodes == 1 or "NODE_RANK" in os.environ)):
        return [LightningEnvironment()]
    if nodes == 1 and tasks == wanted:
        # Lightning refuses a plain --ntasks, which on one node can mean only this.
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(devices))
    layout = {"SLURM_NTASKS_PER_NODE": devices, "SLURM_NNODES": nodes, "SLURM_NTASKS": wanted}
    as_asked = all(os.environ.get(name, str(count)) == str(count) for name, count in layout.items())
    if tasks != wanted or not as_asked or "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise InputError(
            f"trainer.devices {devices} on trainer.num_nodes {nodes} takes {wanted} processes, and "
            f"SLURM has started {tasks}. Run it with srun, in a job with --nodes={nodes} "
            f"--ntasks-per-node={devices}; on one node, you can also leave srun out."
        )
    # Lightning's requeueing writes and loads checkpoints of its own, beside the run's.
    return [SLURMEnvironment(auto_requeue=False)]
