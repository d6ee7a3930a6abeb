"""`best_rule`: the numbers of a harvest control rule, tuned by simulation."""
