"""The outer loop, which checks where a descent has ended and sets up the next."""
