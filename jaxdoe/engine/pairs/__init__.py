"""The pair scorer: updates of the criteria that fill the space."""
