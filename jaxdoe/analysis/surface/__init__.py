"""The fitted surface: its equation, its stationary point, and its best settings."""
