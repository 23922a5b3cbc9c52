"""Small matrices, ranking and random numbers, with hints to the compiler. Nothing here knows CMA-ES.

A *lane* is one independent run, and lanes are the last axis of every array here and in `core`, `policy` and
`generation`: small vectors and matrices side by side fill the processor's vector units. A scalar of the equations is
`[lanes]` and a vector `[n, lanes]`. A *tile* is some rows of each lane's candidates, `[n, rows, lanes]`.
"""
