"""The nonlinear parametric moment kappa(omega, p), fitted to samples."""
