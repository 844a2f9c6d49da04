"""The papers' tables, and the ascent simulations."""
