"""Compare psajax with evosax on policy search."""

from studies.policies import main

if __name__ == "__main__":
    main()
