"""What runs the studies and measures their results."""
