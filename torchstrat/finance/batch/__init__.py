"""Many problems on one tensor axis. `torch.vmap` maps an engine's function over their numbers."""
