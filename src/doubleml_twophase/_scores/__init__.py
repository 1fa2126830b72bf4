"""From nuisance predictions to estimates and their variance."""
