"""The test of the nonnegative lasso."""
