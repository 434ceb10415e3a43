"""True values, found without the library."""
