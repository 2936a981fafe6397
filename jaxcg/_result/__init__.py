"""What a solve returns, with its messages and its summary."""
