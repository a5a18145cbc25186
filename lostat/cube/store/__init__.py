"""Reading and writing a cube's arrays safely."""
