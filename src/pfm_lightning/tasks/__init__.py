"""What a fitted model answers: density, synthesis, completion, classification."""
