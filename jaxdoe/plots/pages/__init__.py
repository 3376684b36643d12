"""The HTML pages of a design and of an analysis."""
