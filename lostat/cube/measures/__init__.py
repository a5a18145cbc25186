"""Performance measures, and the summary that holds them. `catalog` declares each measure."""
