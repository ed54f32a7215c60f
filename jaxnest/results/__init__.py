"""What a run returns: the evidence estimators, the result, and what can be done with it."""
