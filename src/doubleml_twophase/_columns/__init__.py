"""What does one of the caller's columns hold?"""
