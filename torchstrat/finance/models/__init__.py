"""Models map standard normals to prices. `offers.py` says how one gains the fast engines."""
