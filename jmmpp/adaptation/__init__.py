"""Warm-up: the search for modes, the learning of proposals, and the plan that they end in."""
