"""The `forecast` preset: a flow, told a subject's visits, that reshapes the law's predictions."""
