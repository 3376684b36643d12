"""Running a search on threads, devices and hosts, with its checkpoint and its progress bar."""
