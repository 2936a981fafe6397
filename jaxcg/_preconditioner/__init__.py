"""The preconditioner: steps `(s, y)` in, `g -> Hg` out. It knows no β and no search."""
