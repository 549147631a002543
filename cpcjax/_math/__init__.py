"""Pure mathematics on arrays: no settings, no I/O, no raising."""
