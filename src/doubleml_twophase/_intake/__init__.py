"""From the caller's columns, by role, to a checked sample."""
