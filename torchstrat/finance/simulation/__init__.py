"""An option's dates, laid on a model: the paths, and what they pay."""
