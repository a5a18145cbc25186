"""The minimum of a regression function."""
