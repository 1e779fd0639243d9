"""The laws that a fitted model can have. `interface` says what they have in common."""
