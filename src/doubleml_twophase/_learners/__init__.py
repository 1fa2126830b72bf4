"""How is a user's learner inspected, seeded, weighted and fitted?"""
