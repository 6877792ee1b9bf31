"""`fit`, `load` and `compare`, and the `Fit` that users hold."""
