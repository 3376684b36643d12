"""Which of many terms are active: a prior on models, their likelihood, and a search for the likely ones."""
