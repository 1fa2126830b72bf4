"""What weight does a sampled unit get?"""
