"""Which models do we bring ourselves?"""
