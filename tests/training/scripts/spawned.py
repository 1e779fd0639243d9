"""Both stages under ddp_spawn. Usage: TABLE OPTIONS FOLDER."""

import json
import os
import sys

import lightning

import pfm_lightning as pfm

if __name__ == "__main__":
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    options = {"accelerator": "cpu", "devices": 2, "strategy": "ddp_spawn", "logger": False}
    options |= {"enable_checkpointing": False, "enable_progress_bar": False}
    data = pfm.PanelDataModule(
        sys.argv[1], preset="paper", subject="id", time="time", label="label"
    )
    flow = pfm.FlowMatchingModule("paper", **json.loads(sys.argv[2]))
    lightning.Trainer(**options).fit(flow, data)
    kernel = pfm.KernelFittingModule(flow)
    lightning.Trainer(**options).fit(kernel, data)
    kernel.save(sys.argv[3])
