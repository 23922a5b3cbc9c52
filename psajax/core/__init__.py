"""One generation's equations, as docs/algorithm.md has them. Arrays have a last axis of lanes (see `kernels`)."""
