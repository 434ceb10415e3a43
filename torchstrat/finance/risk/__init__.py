"""Greeks, and the backward pass of a price."""
