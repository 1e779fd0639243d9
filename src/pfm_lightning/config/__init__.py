"""Typed options and presets. Imports nothing heavy, so that `--help` is quick."""
