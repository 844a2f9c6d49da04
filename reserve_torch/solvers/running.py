"""The shape of the online learner's features, which its compiled loop and its served model must agree on."""

FEATURES_PER_KEY = 3
"""The recent price, the long-run price, and how familiar the key is."""
FAMILIAR = 20.0
"""A key that was seen this often counts as half familiar."""
CLIP = 4.0
"""Standardised numbers are cut at this size."""
