"""A fit as a self-contained page for a referee."""
