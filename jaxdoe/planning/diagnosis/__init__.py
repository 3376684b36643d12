"""What a design can do, before it is run."""
