"""One model a file. `law.py` says how one gains the fast engines."""
