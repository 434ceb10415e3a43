"""Options map prices to payments. `offers.py` says how one gains the fast engines."""
