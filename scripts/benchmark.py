"""Time psajax beside its peers, or beside an earlier commit."""

from studies.speed import main

if __name__ == "__main__":
    main()
