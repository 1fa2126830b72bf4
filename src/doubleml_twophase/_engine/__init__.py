"""In what order do the steps run?"""
