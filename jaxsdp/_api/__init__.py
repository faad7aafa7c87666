"""The public functions and records, and the checks of their arguments."""
