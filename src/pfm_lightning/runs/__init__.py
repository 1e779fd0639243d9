"""Run folders, trainers, the order of the stages, and cross-validation runs."""
