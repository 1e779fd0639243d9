# Lay this over a study's config. Only the networks' training steps lose precision.
trainer:
  precision: bf16-mixed  # or 16-mixed, on GPUs without bfloat16
