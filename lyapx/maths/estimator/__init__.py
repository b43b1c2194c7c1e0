"""From forests to the gradient and Fisher matrix of the cross-spectrum."""
