"""Find a good option among thousands of noisy ones."""
