"""Compare fits and searches with gradients with SciPy and DFO-LS."""

from studies.descents import main

if __name__ == "__main__":
    main()
