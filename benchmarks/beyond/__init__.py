"""The shipped models, and the ideas that were tried for them."""
