"""From the responses to estimates, intervals and tests."""
