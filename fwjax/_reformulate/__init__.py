"""Each reformulation turns a problem into another, and returns it with the way back."""
