"""Sum-of-squares programming: polynomial conditions in, Gram matrices out. Nothing here is trusted."""
