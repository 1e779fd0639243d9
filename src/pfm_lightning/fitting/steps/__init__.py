"""The steps of a fit, one a file. `fitting.recipe` lists them in order."""
