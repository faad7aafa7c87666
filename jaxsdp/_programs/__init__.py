"""A solve and its derivative, as compiled functions of flat arrays."""
