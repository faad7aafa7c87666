"""The loop: starting, stopping, restarts and history."""
