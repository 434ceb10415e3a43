"""One trade a file. `structure.py` says how one gains the fast engines."""
