"""Building a run from a front end's arguments, and a result from its last state."""
