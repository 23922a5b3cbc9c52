"""A caller's functions as traced programs: comparing, compiling and guarding them."""
