# Lay this over a study's config: pfm fit --config study.yaml --config configs/multi_gpu.yaml
flow:
  batch_size: 4096  # over all devices together
trainer:
  accelerator: gpu
  devices: 4  # on each node
  num_nodes: 1
  strategy: ddp
