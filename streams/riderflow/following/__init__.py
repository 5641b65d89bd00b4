"""A REP's side of its feed: reading it, proving it, and keeping a copy. It needs no store and no server."""
