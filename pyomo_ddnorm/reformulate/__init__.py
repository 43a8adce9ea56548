"""Problems rewritten for another solver, from below, and the loop that sharpens them."""
