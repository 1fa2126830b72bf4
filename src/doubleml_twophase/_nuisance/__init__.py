"""Folds, learners and working models: everything that predicts."""
