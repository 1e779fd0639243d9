# A subclass of the flow's module. From the checkout, which `python -m` puts on the path:
# python -m pfm_lightning fit --config configs/paper.yaml --config configs/optimal_transport.yaml
flow_module:
  class_path: docs.examples.optimal_transport.OptimalTransportFlow
  init_args:
    block: 25
