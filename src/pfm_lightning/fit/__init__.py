"""How a model is fitted: one objective, and a list of steps. Nothing here imports Lightning."""
