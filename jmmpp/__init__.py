"""Exact Bayesian inference for Markov-modulated Poisson processes with outcomes and
unobserved death.

The names in `__all__` are the public interface. So is `jmmpp.numpyro`, which needs NumPyro.
Other modules are private.
"""

import lazy_loader as _lazy

# `__init__.pyi` lists them. Each loads when first used, so `jmmpp --help` need not wait for JAX.
__getattr__, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)
