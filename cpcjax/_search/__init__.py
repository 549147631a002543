"""Everything that makes progress. A bug here can waste steps, and cannot break the guarantee.

`choose` picks the `Search` that the settings ask for. Start reading there.
"""
