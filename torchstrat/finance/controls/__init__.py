"""Control variates for trades in continuous time."""
