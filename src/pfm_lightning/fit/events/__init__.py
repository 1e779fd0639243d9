"""The hazards, and their pull on the curves."""
