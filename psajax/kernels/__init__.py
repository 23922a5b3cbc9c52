"""This package holds numerical building blocks that know nothing of CMA-ES: small matrices, ranks and random numbers.

A *lane* is one independent run. Lanes are the last axis of the arrays here and in `core`, `covariance` and
`generation`, because small vectors and matrices that lie side by side fill the processor's vector units. So a scalar of
the equations has the shape `[lanes]`, and a vector `[n, lanes]`. A *tile* holds some rows of each lane's candidates,
`[n, rows, lanes]`.
"""
