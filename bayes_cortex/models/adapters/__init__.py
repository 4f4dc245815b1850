"""What lets a learner of symbols, of numbers or of a world's states serve any task."""
