"""The data that studies and tests simulate."""
