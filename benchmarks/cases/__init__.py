"""The problems: their form, their data and their catalogue."""
