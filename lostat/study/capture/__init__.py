"""What a user's function reaches: digests of it, and copies of it for other processes."""
