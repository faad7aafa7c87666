"""The algorithms. Each starts, advances, and shows its point or ray."""
