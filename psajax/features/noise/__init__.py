"""What a noisy objective needs."""
