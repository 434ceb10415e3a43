"""Listed and random cases, each with its true value."""
