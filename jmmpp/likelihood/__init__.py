"""A model on a cohort: its likelihood and its posterior, with all that is hidden summed out."""
