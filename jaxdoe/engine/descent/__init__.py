"""Moving a design off the grid, by gradients."""
