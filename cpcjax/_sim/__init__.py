"""Simulation: problems as pytrees, and one run as one scan."""
