"""Speed, memory and quality, each as a ratio to a peer in the same run. Run them with nothing else running."""
