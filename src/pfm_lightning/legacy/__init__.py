"""What only reads and finishes older formats. Build nothing on it."""
