"""Sites, pairs, correlation functions and variograms."""
