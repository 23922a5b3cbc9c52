"""Measure the low-rank form on COCO's large-scale suite."""

from studies.large import main

if __name__ == "__main__":
    main()
