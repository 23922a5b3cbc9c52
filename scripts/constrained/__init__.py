"""Problems with constraints or integers, and the optimisers that take them."""
