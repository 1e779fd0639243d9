seed_everything: 0
preset: paper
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
  detect_domains: false
  denoise: true
  validation_fraction: 0.2
  encoding: null
  separator: null
  decimal: null
  date_format: null
  sheet: null
  missing: []
gaussian:
  start: false
  warp: false
  max_steps: 8
flow:
  max_steps: 20
  patience: 0
  check_every: 2000
  batch_size: 500
  learning_rate: 0.001
  weight_decay: 0.0
  average: false
  width: 4
  depth: 3
  activation: relu
  path: straight
  share_classes: false
  solver_steps: 16
  solver_tolerance: 0.0
kernel:
  loss: moment
  max_steps: 100
  check_every: 50
  rank: 2
  batch_size: 500
  learning_rate: 0.001
  width: 4
  depth: 3
trainer:
  logger: false
