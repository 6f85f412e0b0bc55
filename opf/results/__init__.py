"""What a solve gives back, in the terms of the case."""
