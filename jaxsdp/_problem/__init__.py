"""What a user gives and gets back, and the checks of it."""
