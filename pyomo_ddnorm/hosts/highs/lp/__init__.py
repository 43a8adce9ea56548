"""The linear relaxation, and bounds from its multipliers."""
