"""Simulated studies whose true law is known, and the criteria that a fit to one must meet."""
