"""How the flow of forecasts, and the process of a wide table, are fitted."""
