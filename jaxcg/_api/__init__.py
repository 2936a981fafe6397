"""The front ends: thin, and all on the same parts."""
