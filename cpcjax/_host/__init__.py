"""The host side: sweeps, live trials and their files."""
