"""What a study does: measure, model, correct, save."""
