"""The general scorer: any design of any model, from scratch."""
