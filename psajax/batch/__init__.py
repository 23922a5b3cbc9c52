"""This private package advances many runs at once.

It cuts a batch into blocks of lanes, groups the runs by population, and leads `jax.vmap` of one run to that code.
"""
