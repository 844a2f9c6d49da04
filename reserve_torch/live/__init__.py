"""Learners that keep state between logs, for a serving process or a daily job."""
