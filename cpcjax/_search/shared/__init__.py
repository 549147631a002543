"""The parts that more than one search uses."""
