"""Where points come from: normals, strata, hyperplanes, Latin hypercubes, Sobol."""
