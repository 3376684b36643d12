"""How good any design can be: bounds, and proofs that a design is optimal."""
