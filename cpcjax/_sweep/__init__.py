"""Many runs on the host: grids, chunks, devices, checkpoints and results."""
