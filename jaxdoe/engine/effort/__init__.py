"""How long a search runs, with how many chains, and how boldly they move."""
