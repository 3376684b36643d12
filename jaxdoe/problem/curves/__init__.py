"""Means that are not linear in their parameters: text, a user's function, or the solution of an ODE."""
