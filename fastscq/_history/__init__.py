"""History sums: one engine, three ways to sum the distant past, and the public `History`."""
