"""`core`'s recursion as the sampler lays it out: subjects end to end in lanes, in blocks of rows.

`benchmarks/likelihood.py` measures what this gains over `jax.vmap` of `core` on padded arrays.
"""
