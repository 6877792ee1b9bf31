"""`core`'s recursion as the sampler lays it out: subjects end to end in lanes, in blocks of rows.

The likelihood and its gradient are then 2.4 times as quick as `jax.vmap` of `core` on padded
arrays (`benchmarks/likelihood.py`).
"""
