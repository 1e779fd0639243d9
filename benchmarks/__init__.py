"""Benchmarks of pfm_lightning. Run a table with `python -m benchmarks.<table>`."""
