"""What can be read from a fit without fitting the nuisance models again."""
