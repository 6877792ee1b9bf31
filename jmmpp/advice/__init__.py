"""Signs that an exact fit is of the wrong model or prior, each with its remedy."""
