"""Finding a crossing, derivatives and maximizing, for every family."""
