# Lay this over a study's config: pfm fit --config study.yaml --config configs/forecast.yaml
preset: forecast
forecast:
  max_steps: 5000  # held-out subjects usually stop it sooner
  batch_size: null  # over all devices together: 256, or 512 in a large table
