"""The one outer loop, its stages, and the derivative of its answer."""
