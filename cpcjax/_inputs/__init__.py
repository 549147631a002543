"""A user's settings and values as named, checked arrays. They pass through here once.

A check raises an error if the values are known. Under `jit` they are not, so the guard sets a
`Reason` instead, and every step falls back. Tables with text are read by `_tables`.
"""
