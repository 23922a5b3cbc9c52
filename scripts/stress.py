"""Look for hangs and unsound results in combinations of the options of minimize."""

from studies.stress import main

if __name__ == "__main__":
    main()
