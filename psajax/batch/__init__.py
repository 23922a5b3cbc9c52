"""Many runs at once: blocks of lanes, groups by population, and the path from `vmap` to them. Private."""
