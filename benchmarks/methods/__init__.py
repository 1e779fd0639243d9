"""The methods compared. All take tables with the columns `id`, `time` and maybe `label`."""
