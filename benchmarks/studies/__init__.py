"""One module for each study. Its ``main`` runs it, and its ``TABLES`` are what the manual shows of it."""
