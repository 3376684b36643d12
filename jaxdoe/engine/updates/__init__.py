"""The fast scorer: every neighbour of a linear model's design, by low-rank updates."""
