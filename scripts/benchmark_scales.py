"""Compare psajax with pycma on badly scaled problems."""

from studies.scales import main

if __name__ == "__main__":
    main()
