"""The steps of a fit that take the Gaussian process as given."""
