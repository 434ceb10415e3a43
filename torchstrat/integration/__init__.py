"""`integrate`: its goal, its pacing, and one runner for each kind of estimator."""
