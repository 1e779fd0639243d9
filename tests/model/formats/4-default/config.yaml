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
  - pain
  label: outcome
  covariates:
  - age
  categorical: []
  name_column: null
  value_column: null
  relative_time: false
  domains:
    pain:
      lower: null
      upper: null
      integer: false
      positive: false
      levels:
      - none
      - mild
      - severe
      censored: null
      decimals: null
      categories: null
      monotone: null
  detect_domains: true
  denoise: false
  validation_fraction: 0.0
  encoding: null
  separator: null
  decimal: null
  date_format: null
  sheet: null
  missing: []
  detect_errors: null
  varying_covariates:
  - drug
  event_time: null
  event: null
  subject_table: null
  wide: null
  visit_times: null
  cluster: null
  where: {}
  censoring_codes: null
  zeros: null
  varying_gaps: null
  subject_within: null
  replicate: null
  unpaired: null
  event_time_divisor: null
  lloq: null
  limit_codes: null
  weight: null
  reference: null
gaussian:
  start: true
  warp: true
  max_steps: 8
  terms: null
flow:
  max_steps: 20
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
  width: 30
  depth: 3
forecast:
  max_steps: 0
  patience: 600
  check_every: 200
  batch_size: null
  learning_rate: 0.003
  weight_decay: 0.1
  width: null
trainer:
  logger: false
  enable_progress_bar: false
