"""The second stage: the precision, the method and the preconditioner, with their traces."""
