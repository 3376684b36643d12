"""The host side of a search: it plans the work, runs the stretches of steps, and picks the winner."""
