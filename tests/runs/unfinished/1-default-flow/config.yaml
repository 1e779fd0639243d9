seed_everything: 0
preset: default
data:
  path: visits.csv
  rdataset: null
  simulate: null
  subject: id
  time: date
  features:
  - level
  - score
  - dose
  label: outcome
  covariates:
  - age
  - site
  categorical: []
  name_column: null
  value_column: null
  relative_time: false
  domains:
    score:
      lower: 0.0
      upper: 10.0
      integer: true
      positive: false
  detect_domains: true
  denoise: false
  validation_fraction: 0.2
  encoding: null
  separator: null
  decimal: null
  date_format: null
  sheet: null
  missing: []
gaussian:
  start: true
  warp: true
  max_steps: 8
flow:
  max_steps: 100
  patience: 0
  check_every: 50
  batch_size: 256
  learning_rate: 0.01
  weight_decay: 0.1
  average: true
  width: 4
  depth: 2
  activation: silu
  path: spherical
  share_classes: true
  solver_steps: 8
  solver_tolerance: 0.001
kernel:
  loss: likelihood
  max_steps: 4
  check_every: 10
  rank: 2
  batch_size: 500
  learning_rate: 0.001
  width: 4
  depth: 3
trainer:
  logger: false
