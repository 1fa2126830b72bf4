"""From the caller's columns to a validated two-phase sample."""
