"""Who trains on what, and how are predictions stacked and judged?"""
