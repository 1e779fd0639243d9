"""A table to a panel: roles, checks, schedules and the account of what was read."""
