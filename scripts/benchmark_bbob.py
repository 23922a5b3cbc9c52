"""Measure expected running times on the BBOB suite."""

from studies.bbob import main

if __name__ == "__main__":
    main()
