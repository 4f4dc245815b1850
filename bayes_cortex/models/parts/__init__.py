"""What several families share: dendrites, k-winners and sets of bits."""
