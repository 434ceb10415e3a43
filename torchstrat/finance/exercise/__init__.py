"""Exercise rules that are learned from paths, and their dual bounds."""
