"""What every flow trains on, and when it stops."""
