"""What the failure samples say of the inputs, and of how far to trust the estimate."""
