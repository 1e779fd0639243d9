"""The stages of training, as Lightning modules."""
