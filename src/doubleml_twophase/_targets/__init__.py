"""What is estimated, and what would a fully measured unit contribute to it?"""
