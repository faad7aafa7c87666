"""The errors of any engine's point or ray, and the one place that gives a status."""
