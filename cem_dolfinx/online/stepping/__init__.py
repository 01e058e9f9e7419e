"""One time step after another: the stages of a scheme, and the splitting of a reaction."""
