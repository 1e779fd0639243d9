# Lay this over a study's config: pfm fit --config configs/pbc_paper.yaml --config configs/several_devices.yaml
# It takes two GPUs if there are any, and else two processes on the CPU. They share each batch.
trainer:
  devices: 2
  strategy: ddp
