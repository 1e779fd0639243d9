"""The parameters and the law of a flow of single visits."""
