"""The last stage: errors, profiles and derivatives, and the result in the form of the start."""
