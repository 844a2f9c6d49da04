"""What `fit` does: a recipe for each model, selection and tuning."""
