"""Many simulations as one BIDS data set."""
