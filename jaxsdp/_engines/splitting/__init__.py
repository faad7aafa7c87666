"""The splitting engine: it projects on the cones and on the equations in turn."""
