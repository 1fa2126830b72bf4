"""What keeps the manual's tables and examples current."""
