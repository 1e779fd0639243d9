# A simulated cohort with two classes and skewed features. Nothing is downloaded.
seed_everything: 0
data:
  simulate:
    subjects: 200
    features: 4
    scores: gamma
    classes: 2
