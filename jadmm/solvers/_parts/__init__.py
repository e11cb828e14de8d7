"""What the solvers are composed of. Each part knows nothing of the methods that use it."""
