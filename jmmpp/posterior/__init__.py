"""A posterior as plain data, with its tables and diagnostics."""
