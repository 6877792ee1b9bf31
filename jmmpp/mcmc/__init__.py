"""Markov kernels. Each is a pure ``(key, state) -> (state, info)`` that keeps the posterior."""
