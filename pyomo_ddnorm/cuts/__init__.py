"""The cut callbacks that hosts and `ddnorm.cuts` attach."""
