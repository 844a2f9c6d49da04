"""Fitting, selection and tuning. Only this package imports Lightning."""
