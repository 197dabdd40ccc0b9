"""The projector, FBP, the gradient and the weights, on torch tensors."""
