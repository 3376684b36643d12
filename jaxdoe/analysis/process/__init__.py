"""From fits to a process that holds: robust settings, and the window in which all the limits are met."""
