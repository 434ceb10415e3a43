"""The path engine: a timeline, schemes that prepare once and then step, and one time loop."""
