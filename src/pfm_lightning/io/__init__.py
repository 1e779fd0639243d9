"""Bytes to a table and back: formats, encodings, headers, numbers, dates and writing."""
