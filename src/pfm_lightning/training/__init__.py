"""The two training stages. The only layer that imports Lightning."""
