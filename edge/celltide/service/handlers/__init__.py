"""What each HTTP route does with a request. No handler loads a model, or reads a path that a client names."""
