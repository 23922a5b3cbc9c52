"""Measure how the error falls with the budget under noise."""

from studies.noise import main

if __name__ == "__main__":
    main()
