"""A learner and a response, and the one loop that plays them through trials."""
