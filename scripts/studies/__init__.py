"""Cases, peers and table helpers that the scripts and the tests share."""
