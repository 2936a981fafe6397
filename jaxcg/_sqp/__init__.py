"""Large constraints: a quadratic programme at each step, under the sparse factor."""
