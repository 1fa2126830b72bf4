"""Regression tables: any estimating function, under the designs and the enrichment of the effects."""
