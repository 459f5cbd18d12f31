"""The paper's regressors, and the form that every fitted one takes."""
