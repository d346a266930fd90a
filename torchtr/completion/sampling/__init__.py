"""The Bayesian ring: its Gibbs sampler, and predictions from its draws."""
