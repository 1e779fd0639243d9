"""What tells classes apart from a subject's summaries, and how it is joined to Bayes' rule."""
