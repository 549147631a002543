"""What sweeps and trials share on the host: files, JSON and compiler options."""
