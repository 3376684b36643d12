"""The kinds of move that a chain can make, and the choice of the best on offer."""
