"""The `pfm` command."""
