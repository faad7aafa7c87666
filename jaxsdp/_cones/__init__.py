"""One interface for all cones, a module for each, and their product."""
