"""How a flow of single visits and its kernel are fitted."""
