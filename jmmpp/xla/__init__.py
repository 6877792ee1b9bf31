"""Array operations that are shaped for XLA, above all on CPUs. Nothing here knows of the model.

Code above this seam uses its arithmetic, marks a function `stored` or a loop `fused`, and is
otherwise plain mathematics. None of it changes a result by more than rounding. A trick stays
only while some fit is clearly slower without it.
"""
