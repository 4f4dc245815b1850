"""How a belief turns into a response, with a file for each kind."""
