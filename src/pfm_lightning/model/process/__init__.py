"""Gaussian processes: their kernels, exact inference and likelihood fits."""
