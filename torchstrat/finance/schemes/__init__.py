"""From normals to paths: schemes that prepare once and then step, and one time loop."""
