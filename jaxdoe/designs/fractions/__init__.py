"""Two-level fractions: the regular ones of least aberration, their foldovers, and what they confound."""
