"""The CPU's back end for decoding. For one token, Python and dispatch cost a small model more than
its kernels. So one step of the whole model is traced as it runs, goes through the passes, and
becomes a replay plan: a list of kernel launches on fixed buffers, which later tokens run again.

A replay gives the bits of the eager step. Whatever could make it differ is `Unreplayable`.
"""
