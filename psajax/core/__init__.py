"""The mathematics of one run. Private: import from `psajax`.

Every array here carries one extra, last axis of *lanes*: independent runs side by side, so that
small vectors and matrices fill the processor's vector units. A scalar of the equations is
`[lanes]`, a vector `[n, lanes]`, a tile of candidates `[n, rows, lanes]`. Lanes never mix.
"""
