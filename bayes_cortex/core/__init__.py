"""What a model's author needs: the contract, beliefs, parameters, checks and arithmetic."""
