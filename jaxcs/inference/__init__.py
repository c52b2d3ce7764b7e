"""Standard errors, intervals and tests. They do not depend on how the estimate was computed."""
