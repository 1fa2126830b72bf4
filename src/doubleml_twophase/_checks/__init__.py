"""Do the data agree with each other and with the design?"""
