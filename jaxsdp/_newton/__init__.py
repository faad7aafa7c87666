"""The one Newton system: factor, solve and refine."""
