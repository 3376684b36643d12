"""What is fitted, and what is feared: from a formula to model columns."""
