"""Joining cubes of one study."""
