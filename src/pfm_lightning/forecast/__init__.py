"""The `forecast` preset: a flow, told the record, that reshapes the law's predictions."""
