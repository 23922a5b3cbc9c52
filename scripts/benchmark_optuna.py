"""Compare psajax's sampler with Optuna's own."""

from studies.samplers import main

if __name__ == "__main__":
    main()
