"""Analysis in the space that an ensemble spans, with no derivative of the model."""
