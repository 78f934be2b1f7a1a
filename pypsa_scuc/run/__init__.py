"""One call, from its arguments to its result. `plan.py` chooses how it is solved."""
