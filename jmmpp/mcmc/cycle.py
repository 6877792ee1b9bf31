"""When a state counts as empty."""

FEW_VISITS = 3
"""A state with fewer counts towards the statistic `idle_share`."""
