"""The user's statement of an experiment: its region, its units and its models, with their checks."""
