"""Maximum likelihood for a stack of samples at once, and the models that are built on it."""
