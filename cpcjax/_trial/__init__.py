"""Live trials on the host: their design, their record, and its file."""
