"""From a problem to what a chain needs: its candidates, its objective and its kinds of move."""
