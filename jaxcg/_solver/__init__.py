"""The loop, which joins a method, a metric, the search and the stopping rules."""
