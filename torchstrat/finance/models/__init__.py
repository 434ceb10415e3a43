"""Models map standard normals to prices. `protocols.py` says how one gains the fast engines."""
