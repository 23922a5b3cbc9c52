"""Time the bootstrap of a fit beside SciPy."""

from studies.bootstrap import main

if __name__ == "__main__":
    main()
