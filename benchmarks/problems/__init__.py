"""The problems, apart from any solver."""
