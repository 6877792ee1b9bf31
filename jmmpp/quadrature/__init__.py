"""The one integral over frailties and levels, in pure JAX, on nodes that many subjects share.

`nodes` places them, `integral` runs the filter at all of them, and `gradient` the smoother.
"""
