"""The problems that the algorithm iterates on, each derived from the user's."""
