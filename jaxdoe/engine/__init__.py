"""Finding a design. `search.py` is the way in, and `chain.py` holds one step."""
