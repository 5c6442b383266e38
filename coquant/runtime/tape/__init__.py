"""The CPU's back end for decoding: one step of a whole model is recorded as it runs, and replayed
for the next tokens. For one token, Python and dispatch cost a small model more than its kernels.

A replay gives the bits of the eager step. Whatever could make it differ is `Untapeable`.
"""
