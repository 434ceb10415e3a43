"""Options map prices to payments. `protocols.py` says how one gains the fast engines."""
