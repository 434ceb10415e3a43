"""Numerical methods that know no model and no option. Each exists once."""
