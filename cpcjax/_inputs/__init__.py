"""A user's values → named, checked arrays. They pass through here once.

A check raises if the values are known. If they are traced it cannot, and the guard sets a `Reason`.
"""
