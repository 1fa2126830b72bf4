"""What would the outcome have been without censoring?"""
