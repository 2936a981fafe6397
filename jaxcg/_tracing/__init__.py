"""Traces of the user's functions, and the cache of their programs."""
