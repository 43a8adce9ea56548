"""Generated cases that are written straight in Pyomo, as a user would. No peer takes them."""
