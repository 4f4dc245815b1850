"""The contract that every model obeys, and the one driver that runs them all."""
