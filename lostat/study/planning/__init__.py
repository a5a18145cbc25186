"""Finding the work that a cube lacks, and cutting it into blocks."""
