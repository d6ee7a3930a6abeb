"""What both ways of estimating share: the production models, what is to be fitted, and what comes of it."""
