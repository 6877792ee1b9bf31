"""Integrate frailties out, on nodes that many subjects share."""
