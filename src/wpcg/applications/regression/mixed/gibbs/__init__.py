"""The posterior of a mixed model, by collapsed Gibbs sampling."""
