"""The panel, and what a model remembers of its table. NumPy and pandas only."""
