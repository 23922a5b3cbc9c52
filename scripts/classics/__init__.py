"""Problems from outside BBOB: least-squares classics, fits to data, and classic bounded functions."""
