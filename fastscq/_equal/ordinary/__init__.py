"""Equal steps for ordinary and Volterra equations."""
