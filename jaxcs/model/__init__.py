"""eta as a function of theta and of a shift of time, and least squares on it. It knows no offset and no loss."""
