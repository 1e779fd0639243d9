"""Tables in and out, and the ragged container between them. NumPy and pandas only."""
