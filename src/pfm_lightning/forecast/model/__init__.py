"""What a saved model of the `forecast` preset computes."""
