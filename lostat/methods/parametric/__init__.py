"""A user's model, the engine that runs it, and the bootstrap."""
