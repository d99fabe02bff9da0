"""The one-step fit, and errors that include those of the margins."""
