"""Compare psajax with its peers on problems with constraints or integers."""

from studies.constrained import main

if __name__ == "__main__":
    main()
