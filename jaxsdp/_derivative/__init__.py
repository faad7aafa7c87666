"""The polish, and implicit differentiation."""
