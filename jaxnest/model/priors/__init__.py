"""The distributions behind `jaxnest.priors`."""
