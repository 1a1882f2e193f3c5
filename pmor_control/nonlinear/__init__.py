"""The paper's nonlinear method: experiments, kappa, the observer and the family."""
