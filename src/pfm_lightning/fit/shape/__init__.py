"""The shape of the subjects' scores: a mixture, or a flow for each."""
