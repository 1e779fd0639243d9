"""How a cell is observed, apart from the law of the curves."""
