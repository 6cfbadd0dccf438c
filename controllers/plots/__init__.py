"""Pictures.

It may import every other folder, but not the front door.
"""
