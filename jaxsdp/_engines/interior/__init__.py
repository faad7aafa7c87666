"""The interior-point engine, whose steps come from a `Method`."""
