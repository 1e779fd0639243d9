"""Means and contrasts: the model's answer, corrected by the data."""
