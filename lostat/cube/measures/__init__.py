"""Performance measures, and the summary that holds them."""
