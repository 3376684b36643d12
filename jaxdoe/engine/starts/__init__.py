"""Structured starts: designs that algebra or symmetry gives, for the exchange to finish."""
