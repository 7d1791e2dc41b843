"""Speed and memory beside peers, and the long soundness runs. `make bench` and `make soak` run them."""
