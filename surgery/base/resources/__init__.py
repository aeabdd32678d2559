"""Memory and the cache: how much there is, and staying within it."""
