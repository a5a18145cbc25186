"""What the format fixes: names, the manifest, and the arrays that it implies."""
