"""Learning a policy: its classes, the scores that it learns from, and its honest value."""
