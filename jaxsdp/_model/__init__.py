"""The standard form, its layout, and equilibration."""
