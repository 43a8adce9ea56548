"""Measurements of ddsbc against itself. Each returns a Markdown table."""
