"""What each LightningModule trains: its networks, their batches, and the models that they serve."""
