"""Numbers, dates and curves: what models and options are made of."""
