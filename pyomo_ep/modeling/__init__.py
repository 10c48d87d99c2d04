"""The three blocks, and what a model declares through them."""
