"""Vector fields and the flows that they define."""
