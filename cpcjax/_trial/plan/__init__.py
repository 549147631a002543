"""The check before a trial starts: what its settings and its history allow."""
