"""What the user gave, made fit for the loop."""
