"""What we need of other libraries beyond their public interfaces, in a file for each library.

A new release may move a private name. Nothing else in the package should then have to change.
Methods that a subclass is meant to override, such as `_apply`, stay with their classes.
"""
