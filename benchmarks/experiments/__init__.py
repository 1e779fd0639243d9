"""Protocols. Each turns cells (a method, a data set and a seed) into measures."""
