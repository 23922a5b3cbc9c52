"""Compare the step-size corrections."""

from studies.corrections import main

if __name__ == "__main__":
    main()
