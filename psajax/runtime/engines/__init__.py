"""An engine advances runs, on devices or from Python."""
