"""One engine a file. `choice.py` lists them, and chooses."""
