"""The public functions, and the way from their arguments to a compiled solve."""
