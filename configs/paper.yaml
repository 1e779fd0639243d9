# The published recipe, on one cell of the paper's simulation.
seed_everything: 0
preset: paper
data:
  simulate:
    subjects: 200
    features: 2
    scores: gamma
