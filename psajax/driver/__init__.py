"""From a caller's problem to a result: checks, evaluation on the host, progress, files. Private."""
