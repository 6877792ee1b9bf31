"""What exists only to suit XLA, above all on CPUs, and the cache of compiled programs.

Nothing here knows of the model. Other packages use its arithmetic, mark a function `stored` or a
loop `fused`, and are otherwise plain mathematics. None of it changes a result by more than
rounding. A trick stays only while some fit is clearly slower without it.
"""
