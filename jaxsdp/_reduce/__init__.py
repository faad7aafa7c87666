"""Reductions: each poses a problem as another, and maps that one's answer back."""
