"""What does each phase know, and how was it drawn?"""
