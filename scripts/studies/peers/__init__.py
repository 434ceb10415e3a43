"""Other libraries and plain programs, and the races against them."""
