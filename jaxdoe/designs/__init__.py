"""A design with its run sheet and its files, the classical designs, and bounds on all designs."""
